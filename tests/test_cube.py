import numpy as np
import pytest
import xarray as xr

import iontrace as it
from iontrace.cube import HOW_TO_JOIN

a = it.make_cube([[10, 20], [11, 22]], protein=["P1", "P1"], ion=["x", "y"], sample=["a1", "a2"])
b = it.make_cube([[20, 30, 40], [21, 33, 44]], protein=["P1", "P2", "P2"], ion=["y", "u", "v"], sample=["b1", "b2"])
MINIMAL = {"join": "outer", "coords": "minimal", "data_vars": "minimal"}
WRONG_JOINS = {
    "first proteins only": lambda: xr.concat([a, b], "sample", compat="override", **MINIMAL),
    "proteins by sample": lambda: xr.concat([a, b], "sample", join="outer", coords="different", compat="equals"),
    "along ions": lambda: xr.concat([a, b], "ion", compat="override", **MINIMAL),
    "one normalised": lambda: xr.merge([it.normalize(a), b], join="outer", compat="no_conflicts"),
    "both normalised": lambda: xr.concat(
        [it.normalize(a), it.normalize(b)], "sample", compat="no_conflicts", **MINIMAL | {"data_vars": "all"}
    ),
}


def test_the_way_that_the_messages_name_gives_the_cube_of_both_cohorts():
    recipe = HOW_TO_JOIN[HOW_TO_JOIN.index("xr.") : HOW_TO_JOIN.rindex(")") + 1]
    both = eval(recipe, {"xr": xr, "a": it.normalize(a), "b": it.normalize(b)})
    whole = it.make_cube(
        [[10, 20, 0, 0], [11, 22, 0, 0], [0, 20, 30, 40], [0, 21, 33, 44]],
        protein=["P1", "P1", "P2", "P2"],
        ion=["x", "y", "u", "v"],
        sample=["a1", "a2", "b1", "b2"],
    )
    xr.testing.assert_allclose(it.quantify(it.normalize(both)), it.quantify(it.normalize(whole)))


@pytest.mark.parametrize("join", WRONG_JOINS)
def test_a_wrong_join_is_refused_everywhere_with_the_right_one(join, tmp_path):
    cube = WRONG_JOINS[join]()
    uses = [it.quantify, it.sum_peptides, it.normalized, it.to_anndata, lambda cube: it.lfq(cube, out=tmp_path / "out")]
    uses += [lambda cube: it.export(cube, tmp_path / "ions.tsv"), lambda cube: it.plot_quality(cube, "cv")]
    uses.append(it.normalize)
    for use in uses:
        with pytest.raises(it.InputError) as refusal:
            use(cube)
        assert HOW_TO_JOIN in str(refusal.value)
    assert not list(tmp_path.iterdir())


def test_samples_of_one_name_can_be_resampled_but_not_stored(tmp_path):
    resampled = a.isel(sample=[0, 0, 1])
    assert np.isfinite(it.quantify(resampled).intensity).all()
    with pytest.raises(it.InputError, match="More than one sample is named 'a1'"):
        it.lfq(resampled, out=tmp_path)
