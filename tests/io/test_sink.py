import errno
import io
from pathlib import Path

import polars as pl
import pytest

from iontrace.io.sink import parquet_sink


class Disk(io.BytesIO):
    def __init__(self, room):
        super().__init__()
        self.room = room

    def write(self, data):
        if self.tell() + len(data) > self.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data)


@pytest.mark.parametrize("share", [0, 0.3, 0.9, 0.999])
def test_a_full_disk_is_reported_as_that_wherever_the_file_is_cut(share, tmp_path, monkeypatch):
    frame, path = pl.DataFrame({"a": range(20_000)}), tmp_path / "a.parquet"

    def write():
        with parquet_sink(path) as stream:
            frame.lazy().sink_parquet(stream, row_group_size=20)

    write()
    assert pl.read_parquet(path).equals(frame)
    monkeypatch.setattr(Path, "open", lambda *_: Disk(share * path.stat().st_size))
    with pytest.raises(OSError, match="No space left") as caught:
        write()
    assert caught.value.errno == errno.ENOSPC
