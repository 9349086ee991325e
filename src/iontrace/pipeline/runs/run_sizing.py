"""How large a cohort of runs is, found out from a little of it."""

from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
import xarray as xr

from iontrace.errors import InputError, counted
from iontrace.identity.psm_file import stage_psm_file
from iontrace.identity.search.database import Database
from iontrace.io.files import head, opened, run_name
from iontrace.io.psms import is_mztab
from iontrace.io.spectra.size import plain_bytes
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.forecast import forecast
from iontrace.pipeline.forecast.forecast import Size, Stage
from iontrace.pipeline.forecast.run_forecast import of_runs, of_search, reading_bytes
from iontrace.pipeline.forecast.sizing import of_result, of_table
from iontrace.pipeline.runs.map_files import read_map
from iontrace.resources import Resources
from iontrace.schema import RUNS
from iontrace.settings import RunSettings, TableSettings, stored_settings
from iontrace.store.layout import finished_store
from iontrace.store.results import open_datasets

_SAMPLED_FILES = 3
_SAMPLED_BYTES = 32 << 20
_SAMPLED_PSMS = 300_000
#: A library grows with about this power of the runs.
_GROWTH = 0.15
_IONS_PER_PROTEIN = 8
_PEAKS_PER_FEATURE = 70
#: A peak takes this much in a map.
_MAP_PEAK_BYTES = 7
#: A peak takes at least this much in a run's file.
_FILE_PEAK_BYTES = 8


def sample_cohort(runs: list[Path], id_files: list[Path], settings: RunSettings, n_samples: int) -> Size:
    n_ions = _library_size(id_files, len(runs), settings) * max(len(settings.channels), 1) if id_files else 0
    size = _size(runs, n_samples, n_ions, max(n_ions // _IONS_PER_PROTEIN, 1), _peaks_per_byte(runs))
    description = (
        f"{counted(len(runs), 'run')} of {counted(n_samples, 'sample')}, and about {counted(size.n_ions, 'ion')}"
    )
    return size._replace(description=description, n_psm_files=len(id_files))


def of_addition(
    result: Path,
    files: list[Path],
    settings: RunSettings | None,
    refit: bool,
    resources: Resources,
    database: Database | None,
) -> tuple[list[Stage], str]:
    """``settings`` are those of a result that was made from runs. The new runs are searched if there is a database."""
    old = of_result(result)
    if settings:
        earlier = set(open_datasets(result, RUNS)[0]["run"].values)
        files = [file for file in files if run_name(file) not in earlier]
        size = _size(files, len(files), old.n_ions, old.n_proteins, _peaks_per_byte(files))
    else:
        size = of_table(files[0], _reading(result)) if files else old._replace(n_samples=0)
    n_samples = size.n_samples
    if refit:
        n_samples += old.n_samples
    description = f"{counted(size.n_samples, 'further sample')}, for a result of {old.description}"
    size = size._replace(n_samples=n_samples, n_ions=old.n_ions, n_proteins=old.n_proteins, is_stored=False)
    if not n_samples:
        raise InputError(f"{result}: the result has all of these runs already, so there is nothing to plan.")
    if settings:
        stages = of_search(size, database if files else None, resources)
        stages += of_runs(size._replace(n_runs=n_samples), settings, resources)
        return [stage for stage in stages if refit or stage.name != "score"], description
    return forecast.of_cube(size, resources), description


def _reading(result: Path) -> TableSettings:
    return stored_settings(TableSettings, finished_store(result)[1].get("table", {}))


def require_room_for_runs(
    job: Job, runs: list[Path], library: xr.Dataset, settings: RunSettings, n_samples: int
) -> None:
    targets = library["protein"].values[~library["is_decoy"].values]

    def stages(peaks_per_byte: float) -> list[Stage]:
        size = _size(runs, n_samples, targets.size, len(set(targets)), peaks_per_byte)
        return of_runs(size, settings, job.resources)

    # No run need be read if even files of nothing but MS1 peaks would fit.
    if not forecast.has_room(job, stages(1 / _FILE_PEAK_BYTES)):
        forecast.require_room(job, stages(_peaks_per_byte(runs)))


def _size(runs: list[Path], n_samples: int, n_ions: int, n_proteins: int, peaks_per_byte: float) -> Size:
    """Without any ion, the features that the richest run suggests take their place."""
    sizes = [plain_bytes(run) for run in runs]
    most_peaks = int(peaks_per_byte * max(sizes, default=0))
    if not n_ions:
        n_ions = n_proteins = max(most_peaks // _PEAKS_PER_FEATURE, 1)
    return Size(
        description="",
        n_samples=n_samples,
        n_ions=n_ions,
        n_proteins=n_proteins,
        n_runs=len(runs),
        n_psm_files=len(runs),
        map_bytes=int(_MAP_PEAK_BYTES * peaks_per_byte * sum(sizes)),
        most_peaks=most_peaks,
        reading_bytes=reading_bytes(runs),
    )


def _some(files: list[Path]) -> list[Path]:
    return files[:: max(len(files) // _SAMPLED_FILES, 1)][:_SAMPLED_FILES]


def _peaks_per_byte(runs: list[Path]) -> float:
    for run in _some(runs):
        with suppress(InputError):
            return read_map(run, workers=1).sizes["peak"] / plain_bytes(run)
    return 1 / _FILE_PEAK_BYTES


def _library_size(id_files: list[Path], n_runs: int, settings: RunSettings) -> int:
    parts = []
    faults = []
    with TemporaryDirectory() as name:
        staged = Path(name, "staged")
        for file in _some(id_files):
            try:
                stage_psm_file(_start_of(file, Path(name)), staged, settings, 1 << 28)
            except InputError as fault:
                faults.append(InputError(str(fault).replace(str(Path(name, file.name)), str(file))))
            else:
                parts.append(pl.read_parquet(staged, glob=False).filter(~pl.col("is_decoy")))
    if not parts:
        raise faults[0]
    psms = pl.concat(parts)
    growth = max(n_runs / max(psms["run"].n_unique(), 1), 1) ** _GROWTH
    return max(int(psms.select("peptide", "charge").n_unique() * growth), 1)


def _start_of(file: Path, folder: Path) -> Path:
    """A copy of the first rows of a large table; any other file as it is."""
    start = head(file)
    copy = folder / file.name
    is_xml = start.lstrip(b"\xef\xbb\xbf\xff\xfe \r\n").startswith(b"<")
    if plain_bytes(file) < _SAMPLED_BYTES or is_xml or is_mztab(start):
        return file
    if start.startswith(b"PAR1"):
        with suppress(pl.exceptions.PolarsError):
            pl.scan_parquet(file.resolve(), glob=False).head(_SAMPLED_PSMS).collect().write_parquet(copy)
    else:
        with opened(file) as stream:
            data = stream.read(_SAMPLED_BYTES)
        if b"\0" not in data and b"\n" in data:
            copy.write_bytes(data[: data.rindex(b"\n")])
    return copy if copy.exists() else file
