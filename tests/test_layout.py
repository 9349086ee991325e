"""Which packages may import which, and that each public name is documented."""

import ast
import doctest
import inspect
import shutil
from collections import defaultdict
from contextlib import chdir
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import iontrace

SOURCE = Path(iontrace.__file__).parent
SCIENCE = {"signal", "identity", "quant", "stats"}
FORBIDDEN = {
    "backends": {"xarray", "dask", "schema", "io", "store", "pipeline", "cli", *SCIENCE},
    "io": {"backends", "pipeline", "cli", *SCIENCE},
    "store": {"backends", "pipeline", "cli", *SCIENCE},
    **{layer: {"pipeline", "cli", "store"} for layer in sorted(SCIENCE)},
    "pipeline": {"cli"},
    "report": {"pipeline", "cli"},
    "simulate": {"pipeline", "cli", *SCIENCE},
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_run_one_way(layer):
    names = {name for path in (SOURCE / layer).rglob("*.py") for name in imports_of(path)}
    imported = {name.removeprefix("iontrace.").partition(".")[0] for name in names if name.partition(".")[0] != "io"}
    assert imported
    assert not imported & FORBIDDEN[layer]


@pytest.mark.parametrize("parent", ["", "pipeline", "io", "identity", "backends"])
def test_the_packages_of_a_folder_do_not_import_each_other_in_a_circle(parent):
    prefix = ".".join(filter(None, ["iontrace", parent])) + "."
    packages = {path.parent.name for path in (SOURCE / parent).glob("*/__init__.py")}
    uses = defaultdict(set)
    for package in packages:
        names = {name for path in (SOURCE / parent / package).rglob("*.py") for name in imports_of(path)}
        uses[package] = {name.removeprefix(prefix).partition(".")[0] for name in names if name.startswith(prefix)}
        uses[package] &= packages - {package}
    assert len(packages) > 1
    TopologicalSorter(uses).prepare()


@pytest.fixture(scope="module")
def example_files(small_cohort, tmp_path_factory):
    """What the examples may take for granted: the output of ``iontrace simulate --out data``, and its result."""
    with chdir(folder := tmp_path_factory.mktemp("examples")):
        shutil.copytree(small_cohort, "data")
        iontrace.run("data/runs", ids="data/psms.tsv", design="data/design.tsv", out="result")
    return folder


@pytest.mark.parametrize("name", iontrace.__all__)
def test_a_public_name_is_documented_and_its_examples_run(name, example_files, tmp_path, request):
    if name == "search":
        request.getfixturevalue("sage")
    public = getattr(iontrace, name)
    if inspect.isfunction(public):
        sections, _, examples = inspect.getdoc(public).partition("Examples\n--------")
        assert "Returns\n-------" in sections
        described = {word.strip(",") for line in sections.splitlines() if line[:1] != " " for word in line.split()}
        assert not inspect.signature(public).parameters.keys() - described
    else:
        examples = public.__doc__
    assert ">>>" in examples

    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)
    with chdir(tmp_path):
        for example in doctest.DocTestFinder().find(public, name):
            assert doctest.DocTestRunner().run(example).failed == 0
