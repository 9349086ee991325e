"""What was done to the runs' MS1 scans, as lines of the summary."""

from collections import Counter
from collections.abc import Sequence

from iontrace.signal.maps import warning_of_turns, what_was_done, what_was_set_aside
from iontrace.summary import Summary


def summarise_scans(summary: Summary, run_names: Sequence[str], scan_counts: Sequence[dict[str, int]]) -> None:
    """Each line names the runs that it concerns."""
    totals = Counter[str]()
    for counts in scan_counts:
        totals.update(counts)
    for name, total in totals.items():
        runs = [run for run, counts in zip(run_names, scan_counts, strict=True) if name in counts]
        summary.read += what_was_done({name: total}, runs)
        summary.left_out += what_was_set_aside({name: total}, runs)
        summary.warnings += warning_of_turns({name: total}, runs)
