import polars as pl
import pytest

from iontrace.identity.psm_file import stage_psm_file
from iontrace.settings import RunSettings
from tests.made_up import write_rows


@pytest.fixture
def staged(tmp_path):
    """The receipt and accepted PSMs of some rows, or of a text."""

    def stage(*rows, memory_bytes=1 << 28, **settings):
        path = tmp_path / "ids"
        path.write_text(rows[0]) if isinstance(rows[0], str) else write_rows(path, *rows)
        receipt = stage_psm_file(path, tmp_path / "staged", RunSettings(**settings), memory_bytes)
        return receipt, pl.read_parquet(tmp_path / "staged")

    return stage
