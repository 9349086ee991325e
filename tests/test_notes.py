"""Later work goes by the codes and facts of a summary's lines, whatever their words."""

import copy
import pickle

import polars as pl

import iontrace as it
from iontrace.io.design.notes import absent_fractions, spare_design_rows
from iontrace.store.layout import finished_store
from iontrace.store.records import pack, unpack
from iontrace.store.summaries import ions_summary, with_released_notes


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
