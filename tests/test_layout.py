import ast
import doctest
from pathlib import Path

import pytest

import iontrace

SOURCE = Path(iontrace.__file__).parent
SCIENCE = {"signal", "identity", "quant", "stats"}
FORBIDDEN = {
    "backends": {"xarray", "dask", "schema", "io", "store", "pipeline", "cli", *SCIENCE},
    "io": {"backends", "pipeline", "cli", *SCIENCE},
    "store": {"backends", "pipeline", "cli", *SCIENCE},
    **{layer: {"pipeline", "cli", "store"} for layer in ("signal", "identity", "quant")},
    "pipeline": {"cli"},
    "report": {"pipeline", "cli"},
    "simulate": {"pipeline", "cli", *SCIENCE},
}


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_run_one_way(layer):
    imported = set()
    for path in (SOURCE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                imported |= {name.removeprefix("iontrace.").partition(".")[0] for name in names if name != "io"}
    assert imported
    assert not imported & FORBIDDEN[layer]


@pytest.mark.parametrize("name", iontrace.__all__)
def test_a_public_name_is_documented_and_its_examples_run(name):
    public = getattr(iontrace, name)
    assert public.__doc__
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(public, name):
        assert runner.run(example).failed == 0
