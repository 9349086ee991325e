"""Later work goes by the codes and facts of a summary's lines, whatever their words."""

import copy
import pickle
from collections import Counter
from importlib import import_module

import polars as pl

import iontrace as it
from iontrace.io.design.notes import absent_fractions, spare_design_rows
from iontrace.notes import NoteKind
from iontrace.store.layout import finished_store
from iontrace.store.records import pack, unpack
from iontrace.store.summaries import ions_summary, stored_summary, with_released_notes
from tests.test_layout import SOURCE


def test_a_note_keeps_its_data_wherever_it_goes():
    made = absent_fractions(samples=["a", "b"])
    assert made == "Some fractions are absent for 'a', 'b', whose sums will be too low."
    for moved in (copy.deepcopy(made), pickle.loads(pickle.dumps(made)), unpack(pack([made]))[0]):
        assert (moved, moved.code, moved.facts) == (made, "absent_fractions", {"samples": ["a", "b"]})


def test_a_reworded_warning_is_still_dropped_once_an_addition_has_outdated_it(tmp_path, monkeypatch):
    monkeypatch.setattr(spare_design_rows, "sentence", lambda file, names: "Something is lacking.")
    design = pl.DataFrame({"sample": ["a", "b", "c"], "condition": "x"})
    ions = pl.DataFrame({"protein": "P", "ion": ["x", "y"], "a": [100.0, 200], "b": [110.0, 190], "c": [90.0, 210]})
    it.lfq(ions.drop("c"), design=design, out=tmp_path)
    assert "Something is lacking." in ions_summary(finished_store(tmp_path)[1])["warnings"]
    it.add(tmp_path, ions.drop("a", "b"), design=design.tail(1))
    assert "Something is lacking." not in ions_summary(finished_store(tmp_path)[1])["warnings"]


def test_the_sentences_of_released_stores_get_their_codes():
    lines = ["Skipped runs/A1.mzML: the file is truncated.", "d.tsv: no data for 1 row: 'c'.", "No PSM for 'A2'."]
    recognised = with_released_notes({"warnings": lines})["warnings"]
    assert [line.code for line in recognised] == ["skipped_file", "spare_design_rows", "sentence_only"]
    assert recognised[0].facts == {"file_name": "A1.mzML"}


def declared_kinds():
    modules = [
        import_module(".".join(path.relative_to(SOURCE.parent).with_suffix("").parts))
        for path in SOURCE.rglob("*.py")
        if "@note\n" in path.read_text(encoding="utf-8")
    ]
    return {kind for module in modules for kind in vars(module).values() if isinstance(kind, NoteKind)}


def test_no_two_kinds_of_note_share_a_code():
    n_kinds = Counter(kind.code for kind in declared_kinds())
    assert len(n_kinds) > 100
    assert [code for code, count in n_kinds.items() if count > 1] == []


def test_every_stored_line_can_be_made_again_from_its_code_and_facts(small_cohort, tmp_path):
    runs = sorted((small_cohort / "runs").iterdir())
    it.run(runs[:-1], ids=small_cohort / "psms.tsv", design=small_cohort / "design.tsv", out=tmp_path)
    it.add(tmp_path, runs[-1], ids=small_cohort / "psms.tsv", design=small_cohort / "design.tsv")
    kinds = {kind.code: kind for kind in declared_kinds()}
    record = finished_store(tmp_path)[1]
    lines = [
        line for summary in (stored_summary(record), ions_summary(record)) for of in summary.values() for line in of
    ]
    assert len({line.code for line in lines}) > 15
    for line in lines:
        facts = {name: fact for name, fact in line.facts.items() if name not in ("about_files", "of_addition")}
        assert line.endswith(kinds[line.code](**facts))
