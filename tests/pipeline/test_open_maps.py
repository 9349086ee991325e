import pickle
import shutil

import dask.array as da
import pytest
import xarray as xr

import iontrace as it
from iontrace.pipeline import open_maps as opening
from iontrace.store import map_archive
from iontrace.store.maps import load_map, open_map, save_map
from tests.made_up import ion_table, map_of, write_table
from tests.store.test_released_stores import KINDS, unpacked


def test_runs_are_named_in_order_and_read_only_when_asked_for(small_cohort, tmp_path, monkeypatch):
    read = []
    monkeypatch.setattr(opening, "read_map", lambda path: read.append(path.name) or it.read_map(path))
    files = sorted((small_cohort / "runs").glob("*.mzML"), reverse=True)
    (tmp_path / "list.txt").write_text("\n".join(map(str, files)))
    for source in (small_cohort / "runs", small_cohort / "runs/*.mzML", files, f"@{tmp_path / 'list.txt'}"):
        maps = it.open_maps(source)
        assert list(maps) == ["A1", "A2", "B1", "B2"]
    assert "A2" in maps
    assert "C1" not in maps
    assert repr(maps) == "<maps of 4 runs: 'A1', 'A2', 'B1', 'B2'>"
    assert read == []
    xr.testing.assert_identical(maps["B1"], it.read_map(small_cohort / "runs/B1.mzML"))
    assert read == ["B1.mzML"]
    with pytest.raises(KeyError, match=r"no run 'C1'\. Choose among 'A1'"):
        maps["C1"]
    with pytest.raises(TypeError):
        maps["C1"] = xr.Dataset()


@pytest.mark.parametrize("fixture", ["v1", "v2", "v3", *(f"v2-{kind}" for kind in KINDS)])
def test_the_maps_of_every_released_store_open_on_dask(fixture, tmp_path, monkeypatch):
    unpacked(fixture, tmp_path)
    result = tmp_path / "result" if "-" in fixture else tmp_path
    monkeypatch.chdir(result)
    maps = it.open_maps(".")
    assert list(maps) == list(it.open_maps("store.zarr")) == sorted(it.open_evidence(".").run.values)
    monkeypatch.chdir(result / "store.zarr")
    for file in (result / "store.zarr/maps").iterdir():
        loaded = load_map(file)
        opened = pickle.loads(pickle.dumps(maps[loaded.attrs["run"]]))
        assert isinstance(opened.mz.data, da.Array)
        assert isinstance(opened.intensity.data, da.Array)
        xr.testing.assert_identical(opened[list(loaded)].compute(), loaded)


@pytest.mark.parametrize("n_peaks", [0, 50])
def test_stored_peaks_are_read_across_blocks(n_peaks, tmp_path, monkeypatch):
    monkeypatch.setattr(map_archive, "CHUNK_LENGTH", 2)
    monkeypatch.setattr("iontrace.store.maps._CHUNKS_PER_BLOCK", 8)
    lcms = map_of([[(500, 1)]], [0]).isel(peak=[]) if not n_peaks else map_of([[(300 + n, n) for n in range(50)]], [0])
    save_map(tmp_path / "map.zip", lcms)
    opened = open_map(tmp_path / "map.zip")
    assert opened.mz.data.npartitions == (4 if n_peaks else 1)
    xr.testing.assert_identical(opened.compute(), lcms)
    xr.testing.assert_identical(opened.mz[10:40:3].compute(), lcms.mz[10:40:3])


def test_a_lost_map_is_reported_as_damage_when_it_is_read(tmp_path):
    maps = it.open_maps(unpacked("v3", tmp_path))
    run = next(iter(maps))
    opened = maps[run]
    shutil.rmtree(tmp_path / "store.zarr/maps")
    for read in (opened.compute, lambda: maps[run]):
        with pytest.raises(it.InputError, match="the store is damaged"):
            read()


def test_what_holds_no_maps_is_refused(small_cohort, tmp_path):
    it.lfq(write_table(tmp_path / "ions.tsv", *ion_table(3, [2, 3])), out=tmp_path / "of-ions")
    with pytest.raises(it.InputError, match=r"the result has no runs\. Only `iontrace run`"):
        it.open_maps(tmp_path / "of-ions")
    with pytest.raises(it.InputError, match="the folder holds no runs"):
        it.open_maps(tmp_path)
    with pytest.raises(it.InputError, match="are all the run 'A1'"):
        it.open_maps([small_cohort / "runs/A1.mzML", shutil.copy(small_cohort / "runs/A1.mzML", tmp_path)])
