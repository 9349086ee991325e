import numpy as np
import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from iontrace.identity.relatives import pairs_of
from iontrace.identity.transfer.witnesses import IDENTIFIED_ODDS, charge_state_evidence, protein_evidence

USUAL = {"protein": 0, "is_decoy": False, "draw": 0, "offset": 0.0, "intensity_change": 0.0, "odds": 50.0}


def peaks(*rows):
    schema = pl.DataFrame([{"ion": 0, "peptide": 0} | USUAL]).schema
    return pl.DataFrame([USUAL | row for row in rows], schema=schema)


@given(st.lists(st.integers(0, 6), max_size=12), st.lists(st.integers(0, 6), max_size=12))
def test_pairs_are_those_of_a_double_loop(left, right):
    found = pairs_of(np.array(left, np.int64), np.array(right, np.int64))
    expected = [(i, j) for i, a in enumerate(left) for j, b in enumerate(right) if a == b]
    assert list(zip(*found, strict=True)) == expected


def test_an_identified_charge_state_tells_which_of_two_peaks_is_the_peptides():
    candidates = peaks(
        {"ion": 0, "peptide": 0, "offset": 0.5}, {"ion": 0, "peptide": 0, "offset": -1.0}, {"ion": 2, "peptide": 1}
    )
    found = charge_state_evidence(candidates, peaks({"ion": 1, "peptide": 0, "offset": 0.51, "odds": IDENTIFIED_ODDS}))
    np.testing.assert_allclose(found["charges_near"], [1, 0, 0], atol=0.05)
    np.testing.assert_allclose(found["charges_elsewhere"], [0, 1, 0], atol=0.12)


def test_a_decoy_gets_the_evidence_that_a_target_would_in_its_place():
    target = {"ion": 0, "peptide": 0, "offset": 0.2, "intensity_change": -3.0}
    candidates = peaks(
        target,
        target | {"draw": 1},
        {"ion": 1, "peptide": 0, "offset": 0.25},
        {"ion": 2, "peptide": 1, "intensity_change": -2.5},
    )
    for values in (charge_state_evidence(candidates, peaks()) | protein_evidence(candidates, peaks())).values():
        assert values[0] == values[1] != 0


def test_an_isomers_charge_states_vouch_for_each_other_at_a_decoy_time_too():
    candidates = peaks(*({"ion": ion, "peptide": 0, "draw": draw} for ion, draw in ((0, 1), (1, 1), (2, 2))))
    np.testing.assert_allclose(charge_state_evidence(candidates, peaks())["charges_near"], [1, 1, 0], atol=0.03)


def test_a_change_that_the_protein_shares_is_not_held_against_a_peak():
    fallen = [{"ion": ion, "peptide": ion, "intensity_change": -3.3} for ion in range(4)]
    # These two are one peptide's, and its protein has not changed.
    alone = [{"ion": ion, "peptide": 4, "protein": 1, "intensity_change": -3.3} for ion in (4, 5)]
    found = protein_evidence(peaks(*fallen, *alone), peaks())
    np.testing.assert_allclose(found["intensity_change"], [0] * 4 + [-3.3] * 2, atol=0.05)
    assert found["protein_agreement"][:4].min() > -0.2 > -4 > found["protein_agreement"][4:].max()
