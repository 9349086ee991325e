"""The manual against the code. `python -m tests.test_docs` rewrites the store page's tables from the schema."""

import re
import shutil
from pathlib import Path

import polars as pl
import xarray
import zarr
from pyteomics.mass import fast_mass

import iontrace as it
from iontrace.cli.arguments import parse
from iontrace.cli.parser import build_parser
from iontrace.schema import COMPARISON, PEPTIDES, SCHEMAS, STEP_SCHEMAS
from tests import manual
from tests.made_up import read_tsv, write_rows
from tests.manual import DOCS

MARK = "<!-- Generated from schema.py by `python -m tests.test_docs`. -->\n"


def schema_tables():
    lines = []
    for schema in (*SCHEMAS, PEPTIDES, COMPARISON, *STEP_SCHEMAS):
        lines += ["", f"### {schema.name}", "", "| Variable | Dimensions | Type | Unit | Meaning |", "|---" * 5 + "|"]
        for v in schema:
            codes = "".join(f"; {code.value} `{code.name.lower()}`" for code in v.codes or ())
            meaning = v.meaning + codes + (" (optional)" if v.optional else "")
            lines.append(f"| `{v.name}` | {', '.join(v.dims)} | {v.dtype} | {v.unit} | {meaning} |")
    return "\n".join(lines) + "\n"


def test_the_store_page_shows_the_schema():
    assert (DOCS / "store.md").read_text(encoding="utf-8").partition(MARK)[2] == schema_tables()


def test_every_option_is_in_the_manual():
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    options = {option for command in commands for option in re.findall(r"--[a-z-]+", command.format_help())}
    manual = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    assert options - set(re.findall(r"--[a-z-]+", manual)) == {"--help"}


def test_every_command_of_the_manual_is_one_that_exists():
    """Those that need a GPU or a cluster are not run anywhere else."""
    commands = [own for page in ["../README.md", *DOCS.glob("*.md")] for own in manual.commands(page)]
    assert {parse(build_parser(), own)[0] for own in commands} >= {"run", "lfq", "add", "doctor", "simulate"}


def test_every_link_leads_to_a_page_and_heading():
    for page in [*DOCS.parent.glob("*.md"), *DOCS.glob("*.md")]:
        for target, heading in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            other = page.parent / (target or page.name)
            assert other.exists(), (page.name, target)
            if heading:
                titles = re.findall(r"^#+ (.*)", other.read_text(encoding="utf-8"), re.MULTILINE)
                assert heading in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in titles], page.name


def test_the_tutorial_and_the_settings_file_run(sage, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    manual.run("tutorial.md")
    promised = re.findall(r"^\| `([\w.]+)` \|", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert [name for name in promised if (tmp_path / "result" / name).exists()] == promised != []
    assert "\ttrue" in Path("calls.tsv").read_text(encoding="utf-8").lower()

    monkeypatch.chdir("data")
    Path("job.toml").write_text(manual.examples("commands.md", "toml")[0], encoding="utf-8")
    assert "Plan" in cli("run", "--config", "job.toml", "--dry-run")
    assert "1.5-fold" in cli("compare", "../result", "--config", "job.toml")


def test_the_python_examples_run(small_cohort, tmp_path, monkeypatch):
    shutil.copytree(small_cohort, tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    names = manual.execute("python.md", "report.md", "store.md", Path=Path, xarray=xarray, zarr=zarr)
    assert names["proteins"].intensity.dims == ("sample", "protein")
    assert names["xics"].max() > 0
    assert manual.execute("../README.md")["proteins"].sizes["sample"] == 4


def test_the_examples_of_runs_and_their_additions_run(sage, small_cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(small_cohort, tmp_path / "study"))
    for folder in ("search", "new/ids"):
        Path(folder).mkdir(parents=True)
        shutil.copy("psms.tsv", folder)
    shutil.move("runs/B2.mzML", "new"), shutil.copy("design.tsv", "new.tsv")
    ions = {"Protein.Group": "P", "Precursor.Id": "AK2"}
    pl.DataFrame(ions | {"Run": ["a", "b"], "Precursor.Quantity": [70.0, 80.0]}).write_parquet("report.parquet")
    pl.DataFrame(ions | {"Run": "c", "Precursor.Quantity": 90.0}).write_csv("more_samples.tsv", separator="\t")
    manual.run("../README.md", only=("run", "lfq", "report"))
    manual.run("scale.md", only="add")
    manual.run("../README.md", only="compare")
    assert [it.open_proteins(own).sizes["sample"] for own in ("result", "result2")] == [4, 3]
    shutil.copy("result/proteins.tsv", ".")
    manual.run("compare.md")
    assert read_tsv("calls.tsv").height > 10


def test_the_examples_of_the_search_run(sage, small_cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(small_cohort, tmp_path / "study"))
    Path("psms.tsv").unlink()
    manual.run("search.md")
    assert read_tsv("psms.tsv").height > 500


def test_the_examples_of_identifications_run(small_cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir(), Path("combined/txt").mkdir(parents=True)
    shutil.copy(small_cohort / "runs/A1.mzML", "runs")
    psms = read_tsv(small_cohort / "psms.tsv").filter(~pl.col("peptide").str.contains(r"\["), pl.col("q_value") < 0.01)
    psms = psms.filter(~pl.col("protein").str.contains("DECOY_|rev_"))
    minutes = {"RT (min)": pl.col("rt_seconds") / 60}
    psms.select("charge", "protein", File="run", Sequence="peptide", **minutes).write_csv("psms.csv")
    names = {"Raw file": "run", "Scan number": "scan", "Modified sequence": "peptide", "Proteins": "protein"}
    masses = pl.Series("Mass", [fast_mass(own) for own in psms["peptide"]])
    psms.select("charge", masses, **names).write_csv("combined/txt/msms.txt", separator="\t")
    manual.run("identifications.md")
    assert it.open_cube("result").sizes["ion"] == it.open_cube("mapped").sizes["ion"] > 20


def test_the_examples_of_ion_tables_run(public_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(public_data / "formats/maxquant/mq_ev.csv", "evidence.txt")
    shutil.copy(public_data / "formats/maxquant/mq_pg.csv", "proteinGroups.txt")
    read_tsv(shutil.copy(public_data / "formats/diann/diann_report.tsv", "report.tsv")).write_parquet("report.parquet")
    write_rows(Path("long.csv"), ["Accession,Peptide,z,File,Area"], ["P,AK,2,a,70"], ["P,AK,2,b,80"])
    write_rows(Path("wide.csv"), ["Accession,Peptide,Area a,Area b"], ["P,AK,70,80"])
    manual.run("ion-tables.md")
    assert all(it.open_proteins(own).sizes["protein"] > 1 for own in ("result", "by-gene", "by-group"))
    assert Path("long/proteins.tsv").read_text() == Path("wide/proteins.tsv").read_text()


if __name__ == "__main__":
    page = DOCS / "store.md"
    page.write_text(page.read_text(encoding="utf-8").partition(MARK)[0] + MARK + schema_tables(), encoding="utf-8")
