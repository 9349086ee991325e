"""Reading pepXML, beside pyteomics: the reason for having a reader of our own."""

from collections.abc import Iterator
from importlib.metadata import version

from pyteomics import pepxml

from benchmarks.harness import Bench, Result, best_of, one_core
from iontrace.io.psms import read_psms

_SCORES = "".join(f'<search_score name="{name}" value="0.5"/>' for name in ("xcorr", "deltacn", "spscore", "expect"))
_QUERY = (
    '<spectrum_query spectrum="A.{0}.{0}.2" start_scan="{0}" end_scan="{0}" precursor_neutral_mass="1309.65" '
    'assumed_charge="2" index="{0}" retention_time_sec="{0}"><search_result><search_hit hit_rank="1" '
    'peptide="ILSDIGLEYCK" protein="P1" num_tot_proteins="2" calc_neutral_pep_mass="1309.65" massdiff="0">'
    '<alternative_protein protein="P2"/><modification_info><mod_aminoacid_mass position="10" mass="160.030649"/>'
    f"</modification_info>{_SCORES}</search_hit></search_result></spectrum_query>\n"
)


def run(bench: Bench) -> Iterator[Result]:
    count, path = 2000 if bench.quick else 30_000, bench.work / "psms.pep.xml"
    queries = "".join(_QUERY.format(scan) for scan in range(1, count + 1))
    path.write_text(
        f'<msms_pipeline_analysis><msms_run_summary base_name="A">{queries}</msms_run_summary></msms_pipeline_analysis>'
    )
    work = f"{count:,} PSMs from a made-up pepXML, 1 core"
    with one_core():
        seconds, file = bench.time_call(work, 3, lambda: read_psms(path))
        peer_seconds, scans = best_of(3, lambda: [q["start_scan"] for q in pepxml.PepXML(str(path), use_index=False)])
    if file.psms["scan"].to_list() != scans:
        raise AssertionError("the readers disagree")
    yield Result(work, f"pyteomics {version('pyteomics')}", peer_seconds, seconds, "the same scans")
