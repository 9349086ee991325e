"""What the report's summary says about a dataset that no job has made."""

from collections.abc import Mapping

from iontrace.errors import counted
from iontrace.notes import note


@note
def reported_dataset(name: str, sizes: Mapping[str, int]) -> str:
    """``name`` is "cube" or "proteins", and ``sizes`` are by dimension."""
    size = " and ".join(counted(count, dimension) for dimension, count in sizes.items())
    return f"the {name}, from Python: {size}"
