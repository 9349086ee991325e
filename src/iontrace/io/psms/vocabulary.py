"""The scores of mzIdentML and mzTab, by their names in the PSI-MS vocabulary."""

import re
from collections.abc import Iterable

#: In order of preference, each with the sign that makes higher better.
_SCORES = {
    "percolator:score": 1,
    "peptideshaker psm score": 1,
    "percolator:pep": -1,
    "posterior error probability": -1,
    "ms-gf:specevalue": -1,
    "ms-gf:evalue": -1,
    "comet:expectation value": -1,
    "x!tandem:expect": -1,
    "mascot:expectation value": -1,
    "omssa:evalue": -1,
    "psm-level e-value": -1,
    "scaffold:peptide probability": 1,
    "mascot:score": 1,
    "andromeda:score": 1,
    "metamorpheus:score": 1,
    "morpheus:morpheus score": 1,
    "peaks:peptidescore": 1,
    "byonic:score": 1,
    "amanda:amandascore": 1,
    "paragon:confidence": 1,
    "myrimatch:mvh": 1,
    "x!tandem:hyperscore": 1,
    "comet:xcorr": 1,
    "sequest:xcorr": 1,
}
#: For any other engine's.
_KINDS = {r"posterior.error.probability|(?:\b|_)pep\b": -1, r"(?:\b|_)(?:e-?value|expect(?:ation value)?)\b": -1}


def best_score(names: Iterable[str]) -> tuple[str | None, int]:
    """The preferred one of these, and its sign."""
    # The vocabulary's file escapes the mark in X!Tandem, and some writers copy that.
    spelled = {name.lower().replace("\\", ""): name for name in names}
    known = [(spelled[name], sign) for name, sign in _SCORES.items() if name in spelled]
    others = [
        (written, sign)
        for kind, sign in _KINDS.items()
        for name, written in spelled.items()
        if re.search(kind, name) and not re.search("protein|site|locali[sz]|value:? *pep|pep.?q", name)
    ]
    return next(iter(known + others), (None, 1))


def q_value_name(names: Iterable[str]) -> str | None:
    """That of a PSM's q-value, or else of its peptide's."""
    found = [name for name in names if re.search(r"(?i)q[-_ ]?value", name) and "protein" not in name.lower()]
    return min(found, key=lambda name: "pep" in name.lower(), default=None)
