"""``search``: from runs and a FASTA to one dataset of accepted PSMs."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

import xarray as xr

from iontrace.declared import as_texts
from iontrace.extras import import_extra
from iontrace.identity.psm_runs import AcceptedPsms
from iontrace.identity.sampling import sample_of_runs
from iontrace.identity.search.accepting import accept_hits, account_of_search, require_psms
from iontrace.identity.search.database import make_database
from iontrace.identity.search.matching import RunSearcher
from iontrace.identity.search.rescoring import TRAINING_RUNS, fit_search_model
from iontrace.identity.steps.psms import psm_dataset
from iontrace.io.fasta import read_fasta
from iontrace.io.run_files import find_runs, run_names
from iontrace.labels import spell_labels
from iontrace.paths import PathLike, Paths, local_path
from iontrace.resources import Resources
from iontrace.search_settings import Enzyme, SearchSettings
from iontrace.settings import RunSettings


def search(
    runs: Paths,
    *,
    fasta: PathLike,
    max_q: float = RunSettings.max_q,
    enzyme: Enzyme = SearchSettings.enzyme,
    semi_specific: bool = False,
    missed_cleavages: int = SearchSettings.missed_cleavages,
    min_length: int = SearchSettings.min_length,
    max_length: int = SearchSettings.max_length,
    fixed_mods: str | Iterable[str] = (),
    variable_mods: str | Iterable[str] = SearchSettings.variable_mods,
    max_variable_mods: int = SearchSettings.max_variable_mods,
    labels: str | Mapping[str, Mapping[str, float]] | None = None,
    precursor_ppm: float | None = None,
    fragment_ppm: float | None = None,
    fragment_da: float | None = None,
    no_split: bool = False,
    decoy_prefix: str | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Search the runs' fragment scans against a FASTA with Sage, and keep the targets and decoys that pass ``max_q``.

    This needs the extra ``search``. It works in memory; ``run`` does the same as a stage that can be resumed.

    Parameters
    ----------
    runs
        mzML or mzXML files, Thermo .raw files or Bruker .d folders; or folders of them, globs or ``@list.txt``.
    fasta
        The proteins. Decoys are made unless it has one for each target.
    max_q
        The highest q-value that is accepted.
    enzyme, semi_specific, missed_cleavages, min_length, max_length
        The peptides that the proteins are cut into.
    fixed_mods, variable_mods, max_variable_mods
        Modifications, each like ``"Oxidation@M"``, or ``"none"``. The fixed one is by default ``"Carbamidomethyl@C"``.
    labels
        A labelling such as ``"silac"``, or each channel's mass shifts. Each channel is searched.
    precursor_ppm, fragment_ppm, fragment_da
        The tolerances, which by default follow from the analyser.
    no_split
        Do not seek co-isolated peptides in high-resolution spectra.
    decoy_prefix
        A further prefix that marks the FASTA's decoys.
    workers
        The threads to use; by default one for each core.

    Returns
    -------
    xarray.Dataset
        The PSMs, as ``read_psms`` gives them. Their ``score`` is the log odds of being right.

    Examples
    --------
    >>> import iontrace as it
    >>> psms = it.search("data/runs", fasta="data/proteins.fasta")
    >>> sorted(set(psms.run.values)), bool(psms.q_value.max() <= 0.01)
    (['A1', 'A2', 'B1', 'B2'], True)
    """
    settings = RunSettings(
        max_q=max_q,
        labels=spell_labels(labels),
        decoy_prefix=decoy_prefix,
        fixed_mods=as_texts(fixed_mods),
    )
    search_settings = SearchSettings(
        enzyme=enzyme,
        semi_specific=semi_specific,
        missed_cleavages=missed_cleavages,
        min_length=min_length,
        max_length=max_length,
        variable_mods=as_texts(variable_mods),
        max_variable_mods=max_variable_mods,
        precursor_ppm=precursor_ppm,
        fragment_ppm=fragment_ppm,
        fragment_da=fragment_da,
        no_split=no_split,
    )
    import_extra("search")
    threads = Resources.resolve("numba", workers, None).workers
    files = find_runs(runs)
    names = run_names(files)
    fasta = local_path(fasta)
    database = make_database(fasta.name, read_fasta(fasta), search_settings, settings)

    hits, counts = zip(*map(RunSearcher(database, threads), files), strict=True)
    sample = sample_of_runs(hits, TRAINING_RUNS)
    model = fit_search_model(sample, len(sample), threads)
    accepted = [accept_hits(*of_run, model, settings) for of_run in zip(files, names, hits, strict=True)]
    tables, identified = zip(*accepted, strict=True)
    require_psms(database, names, counts, identified)
    summary = account_of_search(database, names, counts, identified, model, settings)
    sources = [AcceptedPsms(file, of_run.receipt) for file, of_run in zip(files, identified, strict=True)]
    return psm_dataset(sources, tables, names, settings, asdict(summary))
