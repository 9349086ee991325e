import anndata
import numpy as np
import pytest

import iontrace as it


@pytest.fixture(scope="module")
def result(small_cohort, tmp_path_factory):
    out = tmp_path_factory.mktemp("annotated") / "result"
    it.run(small_cohort / "runs", ids=small_cohort / "psms.tsv", design=small_cohort / "design.tsv", out=out)
    return out


def test_proteins_become_what_the_exported_file_holds(result, tmp_path):
    it.export(result, tmp_path / "proteins.h5ad")
    written = anndata.read_h5ad(tmp_path / "proteins.h5ad")
    found = it.to_anndata(it.open_proteins(result, with_ions=True))[:, written.var_names]
    np.testing.assert_array_equal(found.X, written.X)
    np.testing.assert_array_equal(found.layers["n_ions"], written.layers["n_ions"])
    assert found.obs.to_dict() == written.obs.to_dict()
    assert found.uns == written.uns


def test_every_kind_of_dataset_can_be_converted_and_saved(result, tmp_path):
    cube = it.open_cube(result).assign_coords(age=("sample", [40, 50, 60, 70]))
    datasets = {"none": cube, "rt": it.normalized(cube)}
    for normalization, dataset in [
        *datasets.items(),
        ("rt", it.sum_peptides(cube)),
        ("none", it.open_evidence(result)),
    ]:
        it.to_anndata(dataset).write_h5ad(tmp_path / "saved.h5ad")
        saved = anndata.read_h5ad(tmp_path / "saved.h5ad")
        np.testing.assert_array_equal(saved.X, dataset["area" if "area" in dataset else "intensity"])
        assert saved.var["protein"].tolist() == dataset.protein.values.tolist()
        assert saved.uns["iontrace"]["normalization"] == normalization
    assert it.to_anndata(cube).obs["age"].tolist() == [40, 50, 60, 70]


def test_changing_the_matrix_leaves_the_dataset_alone():
    cube = it.make_cube([[1, 2]], protein=["P1", "P2"])
    it.to_anndata(cube).X[:] = 0
    assert cube.intensity.values.tolist() == [[1, 2]]


def test_one_sample_without_its_dimension_is_refused(result):
    with pytest.raises(it.InputError, match="select it with a list"):
        it.to_anndata(it.open_proteins(result).isel(sample=0))
