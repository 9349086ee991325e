import gc

import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from iontrace.io.spectra.size import estimate_ms1

#: Far less than the smallest array of a run. Libraries keep a few small ones of their own in cycles.
TRIFLING_BYTES = 50_000


def left_in_cycles(work):
    """What only the cyclic collector would free: the bytes of its arrays, and its frames and datasets."""
    gc.collect()
    gc.disable()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        work()
        gc.collect()
        # Arrays are not tracked themselves, nor are tuples and dicts that hold nothing else.
        held, seen = list(gc.garbage), {}
        while held:
            for other in gc.get_referents(held.pop()):
                if not gc.is_tracked(other) and id(other) not in seen:
                    seen[id(other)] = other
                    held.append(other)
        n_bytes = sum(other.nbytes for other in seen.values() if isinstance(other, np.ndarray))
        return n_bytes, [other for other in gc.garbage if isinstance(other, pl.DataFrame | xr.Dataset)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()


def test_an_array_in_a_cycle_is_noticed():
    def leak():
        cycle = [(np.zeros(TRIFLING_BYTES),)]
        cycle.append(cycle)

    assert left_in_cycles(leak)[0] > TRIFLING_BYTES


@pytest.mark.parametrize("options", [{}, {"transfer": "demixq", "align": "signal"}], ids=["learned", "demixq"])
def test_measuring_runs_leaves_no_arrays_behind_while_the_collector_is_off(options, small_cohort, tmp_path):
    def run(name):
        it.run(small_cohort / "runs/A*.mzML", ids=small_cohort / "psms.tsv", out=tmp_path / name, **options)

    run("compiling the kernels")
    n_bytes, tables = left_in_cycles(lambda: run("watched"))
    assert n_bytes < TRIFLING_BYTES
    assert not tables


def test_a_runs_ms1_points_are_estimated_from_pieces_of_its_file(cohort):
    path = cohort / "runs/A1.mzML"
    assert estimate_ms1(path).n_points == pytest.approx(it.read_map(path).sizes["peak"], rel=0.25)
