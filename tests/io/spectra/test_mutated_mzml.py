"""Damaged mzML ends in one clear error, or in what pyteomics reads.

The scanner passes over what it does not need. So there is a third good end: what pyteomics reads from the file as it
was before the damage. IONTRACE_TEST_MUTANTS asks for a larger batch.
"""

import math
import os
import random
import re
import warnings

import numpy as np
import pytest
from pyteomics import mzml

import iontrace as it
from iontrace.io.spectra.fragments import with_spectra
from iontrace.io.spectra.general import vocabulary
from iontrace.io.spectra.writer import Precursor, Spectrum, write_mzml
from tests.io.spectra.test_spectra import INTENSITY, MZ, in_seconds, with_groups

N_MUTANTS = int(os.environ.get("IONTRACE_TEST_MUTANTS", "60"))
TOKENS = [
    *(b"<", b">", b'"', b"'", b"&", b"/", b"=", b" ", b"\n", b"\0", b"\xff", b"0", b"9", b"-", b".", b"e", b"&#49;"),
    *(b"<!--", b"-->", b"<!-- x -->", b"<![CDATA[", b"<?x y?>", b"<x/>", b"<x>", b"</spectrum>", b"<spectrum>"),
    *(b"</spectrumList>", b"</run>", b"</mzML>", b"<binary>", b"</binary>", b"<binaryDataArrayList>"),
]
VALUES = [b"", b"0", b"1", b"2", b"3", b"-1", b"1.5", b"1e400", b"nan", b"x", b" 1", b"01", b"9" * 30, b"a>b", b"&#50;"]
ATTRIBUTE = rb' (\w+)="([^"]*)"'
PRECURSOR = "selected ion m/z", "charge state", "isolation window target m/z", "isolation window lower offset"


def somewhere(text, rng):
    """Mostly among the spectra."""
    return rng.randrange(*((text.index(b"<spectrumList"), text.index(b"</run")) if rng.random() < 0.9 else [len(text)]))


def replace_one(pattern, text, rng, change):
    matches = list(re.compile(pattern, re.DOTALL).finditer(text, text.index(b"<spectrumList"), text.index(b"</run")))
    match = rng.choice(matches)
    return text[: match.start()] + change(match, rng.choice(matches)) + text[match.end() :]


def change_a_byte(text, rng):
    at = somewhere(text, rng)
    return text[:at] + bytes([text[at] ^ 1 << rng.randrange(8)]) + text[at + 1 :]


def insert_a_token(text, rng):
    at = somewhere(text, rng)
    at = rng.choice([at, text.find(b"<", at)])
    return text[:at] + rng.choice(TOKENS) + text[at:]


def cut_or_repeat_bytes(text, rng):
    at, size = somewhere(text, rng), int(3000 ** rng.random())
    return rng.choice([text[:at] + text[at + size :], text[: at + size] + text[at:], text[:at]])


def change_an_attribute(text, rng):
    def change(own, other):
        forms = b" %b='%b'", b' %b = "%b"', b'\n%b="%b"', b' x%b="%b"'
        values = rng.choice(VALUES), rng.choice(VALUES), other[2]
        return rng.choice([b"", rng.choice(forms) % own.groups(), *(b' %b="%b"' % (own[1], v) for v in values)])

    return replace_one(ATTRIBUTE, text, rng, change)


def change_an_element(text, rng):
    def change(own, other):
        return rng.choice([b"", own[0] * 2, other[0], own[0] + other[0], b"<!--%b-->" % own[0]])

    name = rng.choice([b"spectrum", b"binaryDataArray", b"binary", b"scan", b"precursor", b"selectedIon"])
    return replace_one(rng.choice([rb"<cvParam[^>]*>", rb"<%b[ >].*?</%b>" % (name, name)]), text, rng, change)


MUTATIONS = change_a_byte, insert_a_token, cut_or_repeat_bytes, change_an_attribute, change_an_element


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Each form of a small run, and what pyteomics reads from it."""
    spectra = [
        Spectrum(5, 60.0, MZ, INTENSITY),
        Spectrum(6, 60.3, MZ[:2], INTENSITY[:2], Precursor(500.5, 2, 2.0)),
        Spectrum(7, 61.5, MZ + 1, INTENSITY * 2),
        Spectrum(8, 61.8, MZ[1:], INTENSITY[1:], Precursor(400.25, 3, 1.6)),
    ]
    # The first of each form is read in Python, and the others by its template.
    spectra += [one._replace(scan=one.scan + 4, rt_seconds=one.rt_seconds + 3) for one in spectra]
    write_mzml(path := tmp_path_factory.mktemp("originals") / "run.mzML", spectra, description="made up")
    forms, text = [], path.read_text()
    for form in (text, with_groups(text), in_seconds(text)):
        path.write_text(form)
        forms.append((form.encode(), by_pyteomics(path)))
    return forms


def by_pyteomics(path):
    """What each of our readers should give. Nothing, if pyteomics cannot read the file."""
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
            spectra = list(mzml.MzML(stream, use_index=False, cv=vocabulary()))
        rows = [row for at, spectrum in enumerate(spectra) if (row := row_of(spectrum, at))]
    except Exception:
        return {}
    ms1 = sorted((row for row in rows if row[0] == 1), key=lambda row: row[2])
    peaks = [[(*row[1:3], *zip(*sorted(zip(*row[3:5], strict=False)), strict=True)) for row in ms1]]
    return {as_map: [*peaks, [row[1:3] for row in rows if row[0] != 1]], as_fragments: rows}


def row_of(spectrum, at):
    if not (level := int(spectrum.get("ms level", "MS1 spectrum" in spectrum))):
        return None
    number = re.fullmatch(r"(?:(?:.*\s)?scan=)?(\d{1,18})", spectrum.get("id", ""))
    scan = spectrum.get("scanList", {}).get("scan", [{}])[0]
    time = scan.get("scan start time")
    precursor = spectrum.get("precursorList", {}).get("precursor", [{}])[0]
    ion = precursor.get("isolationWindow", {}) | precursor.get("selectedIonList", {}).get("selectedIon", [{}])[0]
    ion |= scan | spectrum
    return (
        level,
        int(number[1]) if number else at + 1,
        time * {"minute": 60, "second": 1}[time.unit_info] if time is not None else math.nan,
        *(tuple(spectrum.get(f"{name} array", ())) for name in ("m/z", "intensity")),
        *(math.nan if ion.get(name) in (None, "") else float(ion[name]) for name in PRECURSOR),
    )


def as_map(path):
    lcms = it.read_map(path)
    columns = (np.split(lcms[name].values, lcms.first_peak.values[1:]) for name in ("mz", "intensity"))
    scans = zip(lcms.scan_number.values, lcms.rt_seconds.values, *columns, strict=True)
    ms1 = [(number, seconds, *(tuple(own) for own in peaks if own.size)) for number, seconds, *peaks in scans]
    return [ms1, list(zip(lcms.ms2_scan_number.values, lcms.ms2_rt_seconds.values, strict=True))]


def as_fragments(path):
    return [
        (*own[:3], tuple(own.mz), tuple(own.intensity), *own[8:12]) for own in with_spectra(path, list, with_ms1=True)
    ]


def are_alike(one, other):
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(are_alike, one, other))
    return one == other or (one != one and other != other)


@pytest.mark.parametrize("mutate", MUTATIONS)
def test_a_mutant_is_refused_or_read_as_pyteomics_reads_it(mutate, originals, tmp_path):
    path, wrong, n_read, n_refused = tmp_path / "run.mzML", [], 0, 0
    for seed in range(N_MUTANTS):
        rng = random.Random(seed)
        text, before = rng.choice(originals)
        path.write_bytes(mutate(text, rng))
        for reader in (as_map, as_fragments):
            try:
                found = reader(path)
            except it.InputError as error:
                n_refused += 1
                if not str(error).startswith(f"{path}: "):
                    wrong.append((seed, str(error)))
                continue
            n_read += 1
            if not (are_alike(found, before[reader]) or are_alike(found, by_pyteomics(path).get(reader))):
                wrong.append((seed, reader.__name__))
    assert not wrong
    assert min(n_read, n_refused) > 0.05 * N_MUTANTS
