"""Warning of a fixed modification that the PSMs do not spell out, from the peptides that have no signal."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from iontrace.backends.protocol import Ints
from iontrace.identity import notes
from iontrace.identity.cohort import Cohort, Run
from iontrace.identity.fixed_mods import find_lost_sites
from iontrace.notes import Note
from iontrace.schema import Origin
from iontrace.threads import map_in_order

#: The search is the same for a whole cohort, so this many runs tell as much as all.
_MOST_RUNS = 128


def warnings_of_lost_sites(runs: Sequence[Run], cohort: Cohort, threads: int = 1) -> list[Note]:
    n_found = np.zeros(cohort.n_targets, np.int64)
    n_lost = np.zeros(cohort.n_targets, np.int64)
    lost_in = {}
    sample = runs[:: math.ceil(len(runs) / _MOST_RUNS)]
    outcomes = map_in_order(lambda run: _found_and_lost(run, cohort), sample, threads)
    for run, (found, lost) in zip(sample, outcomes, strict=True):
        lost_in[run.name] = lost
        n_found[found] += 1
        n_lost[lost] += 1
    peptides = pl.Series(cohort.library["peptide"].values[: cohort.n_targets].tolist(), dtype=pl.String)
    counts = pl.DataFrame({"peptide": peptides, "n_found": n_found, "n_lost": n_lost}).group_by("peptide").sum()
    counts = counts.filter(pl.col("n_found") + pl.col("n_lost") > 0)
    warnings = []
    for site in find_lost_sites(counts["peptide"], counts["n_lost"] > counts["n_found"]):
        has_site = peptides.str.contains(rf"{site.residue}(?:[A-Z-]|$)").to_numpy()
        affected_runs = [name for name, lost in lost_in.items() if has_site[lost].any()]
        warnings.append(notes.suspected_fixed_mod(affected_runs, **site._asdict()))
    return warnings


def _found_and_lost(run: Run, cohort: Cohort) -> tuple[Ints, Ints]:
    """The identified target ions that have a peak of their own, and those that have no signal."""
    identified = cohort.identified(run).filter(pl.col("ion") < cohort.n_targets)
    ions = identified["ion"].to_numpy()
    origins = identified["origin"].to_numpy()
    return ions[origins == Origin.IDENTIFIED], ions[np.isin(origins, (Origin.NO_SIGNAL, Origin.WRONG_MONOISOTOPE))]
