"""The design of a cohort in memory, run by run."""

from collections.abc import Collection, Sequence
from typing import Any

from iontrace.io.design.design import Design, read_design
from iontrace.io.frames import as_files, table_path

#: What the design may say of a run. The aligned runs and the evidence have a coordinate for each.
RUN_LABELS = ("sample", "condition", "replicate", "batch", "fraction")


def design_of_runs(
    design: Any, names: Sequence[str], *, ignoring: Collection[str] = (), channels: Sequence[str] = ()
) -> Design:
    """From a file or a data frame. Without either, each run is a sample."""
    if design is None:
        return read_design(None, names, of_runs=True, channels=channels)
    with as_files(design, "design") as source:
        return read_design(table_path(source), names, of_runs=True, ignoring=ignoring, channels=channels)


def labels_of_runs(design: Design) -> dict[str, list[str]]:
    """A labelled run holds several samples, so it has just the name of their mixture."""
    of_samples = {"sample": design.labels["mixture"]} if design.n_channels > 1 else design.labels
    labels = {role: [of_samples[role][at] for at in design.sample] for role in RUN_LABELS if role in of_samples}
    if len(design.fractions) > 1:
        labels["fraction"] = [design.fractions[at] for at in design.fraction]
    return labels
