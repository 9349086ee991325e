"""What a summary can say about an addition."""

from iontrace.errors import counted
from iontrace.notes import note


@note
def added_samples(n_samples: int) -> str:
    return f"since added: {counted(n_samples, 'sample')}"
