"""The manual against the code. `python -m tests.test_docs` rewrites the store page's tables from the schema."""

import re
import shlex
import shutil
from pathlib import Path

from iontrace.cli.parser import build_parser
from iontrace.schema import COMPARISON, PEPTIDES, SCHEMAS

DOCS = Path(__file__).parent.parent / "docs"
MARK = "<!-- Generated from schema.py by `python -m tests.test_docs`. -->\n"


def schema_tables():
    lines = []
    for schema in (*SCHEMAS, PEPTIDES, COMPARISON):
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


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def test_every_link_leads_to_a_page_and_heading():
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        for target, heading in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            other = page.parent / (target or page.name)
            assert other.exists(), (page.name, target)
            if heading:
                titles = re.findall(r"^#+ (.*)", other.read_text(encoding="utf-8"), re.MULTILINE)
                assert heading in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in titles], page.name


def test_the_tutorial_and_the_settings_file_run(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    for line in "".join(examples("tutorial.md", "sh")).splitlines():
        cli(*shlex.split(line)[1:])
    promised = re.findall(r"^\| `([\w.]+)` \|", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert [name for name in promised if (tmp_path / "result" / name).exists()] == promised != []
    assert "\ttrue" in Path("calls.tsv").read_text(encoding="utf-8").lower()

    monkeypatch.chdir("data")
    Path("job.toml").write_text(examples("commands.md", "toml")[0], encoding="utf-8")
    assert "Plan" in cli("run", "--config", "job.toml", "--dry-run")
    assert "1.5-fold" in cli("compare", "../result", "--config", "job.toml")


def test_the_python_examples_run(small_cohort, tmp_path, monkeypatch):
    shutil.copytree(small_cohort, tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples("python.md", "python") + examples("report.md", "python"):
        exec(example, names)
    assert names["proteins"].intensity.dims == ("sample", "protein")
    assert names["xics"].max() > 0


if __name__ == "__main__":
    page = DOCS / "store.md"
    page.write_text(page.read_text(encoding="utf-8").partition(MARK)[0] + MARK + schema_tables(), encoding="utf-8")
