"""Spectra that match a template are read as they would be one by one, and nearly all of a run's do match."""

import base64
import re
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iontrace.io.spectra import batch_decoding, mzml, templates
from iontrace.io.spectra.arrays import Encoding
from iontrace.io.spectra.batch_decoding import decode_batch
from iontrace.io.spectra.compressions import Compression
from iontrace.io.spectra.markup import Unrecognised
from iontrace.io.spectra.writer import Precursor, Spectrum, write_mzml
from tests.io.spectra.test_spectra import INTENSITY, MZ, SCANNED_FORMS, saved


def cycles(n_cycles, **of_all):
    for cycle in range(n_cycles):
        size = 1 + cycle % 3
        yield Spectrum(2 * cycle + 1, 60 + cycle / 7, MZ[:size] + cycle, INTENSITY[:size], **of_all)
        yield Spectrum(2 * cycle + 2, 60.05 + cycle / 7, MZ, INTENSITY, Precursor(400 + cycle / 3, 2 + cycle % 2, 2.0))


def read_counting(path, monkeypatch):
    """The scans, and how many spectra were read in Python."""
    in_python = []
    read = mzml._add_and_learn
    with monkeypatch.context() as patched:
        patched.setattr(mzml, "_add_and_learn", lambda *given: in_python.append(read(*given)))
        return mzml.scan_mzml(path), len(in_python)


def assert_as_without_templates(path, monkeypatch):
    """Returns how many spectra were read in Python, and how many there are."""
    matched, n_in_python = read_counting(path, monkeypatch)
    with monkeypatch.context() as patched:
        patched.setattr(templates, "_MOST_TRIES", 0)
        one_by_one, n_spectra = read_counting(path, monkeypatch)
    assert n_spectra >= len(matched.rt_seconds) + len(matched.ms2_rt_seconds)
    for scans in (matched, one_by_one):
        scans.blocks = [np.concatenate(column) for column in zip(*scans.blocks, strict=True)]
    for name, expected in vars(one_by_one).items():
        found = getattr(matched, name)
        np.testing.assert_equal(
            *(values if values is None or name == "room" else list(values) for values in (found, expected)), name
        )
    return n_in_python, n_spectra


FORMS = SCANNED_FORMS | {
    "Waters ids": lambda text: re.sub(
        r'"scan=(\d+)', lambda m: f'"function={int(m[1]) % 3} process=0 scan={m[1]}', text
    ),
    "SCIEX ids": lambda text: re.sub(r'"scan=(\d+)', lambda m: f'"cycle={m[1]} experiment={int(m[1]) % 4}', text),
    "bare numbers as ids": lambda text: text.replace('"scan=', '"'),
    "stated array lengths": lambda text: re.sub(
        r'defaultArrayLength="(\d+)".*?</spectrum>',
        lambda m: m[0].replace("<binaryDataArray ", f'<binaryDataArray arrayLength="{m[1]}" '),
        text,
        flags=re.DOTALL,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_few_spectra_of_each_form_teach_the_rest(form, tmp_path, monkeypatch):
    write_mzml(path := tmp_path / "plain.mzML", cycles(30), description="made up")
    n_in_python, n_spectra = assert_as_without_templates(saved(tmp_path, FORMS[form](path.read_text())), monkeypatch)
    assert n_in_python <= 4 < n_spectra


def test_voltages_windows_and_mobilities_are_each_spectrums_own(tmp_path, monkeypatch):
    spectra = [
        spectrum._replace(
            faims_volts=-40.0 - 10 * (at % 3),
            mobility=0.7 + at / 100 if spectrum.precursor else np.linspace(0.7, 1 + at / 100, spectrum.mz.size),
            windows=[(300 + at % 4, 1500)],
        )
        for at, spectrum in enumerate(cycles(40))
    ]
    write_mzml(path := tmp_path / "run.mzML", spectra, description="made up")
    assert assert_as_without_templates(path, monkeypatch)[0] < 12


def test_public_files_are_read_alike_and_mostly_by_template(public_data, monkeypatch):
    counts = [assert_as_without_templates(path, monkeypatch) for path in sorted(public_data.rglob("*.mzML*"))]
    n_in_python, n_spectra = np.sum(counts, axis=0)
    assert n_in_python < 0.1 * n_spectra


@given(
    times=st.lists(
        st.from_regex(r"[0-9]{1,9}(\.[0-9]{0,14})?([eE][+-]?[0-9])?", fullmatch=True), min_size=20, max_size=20
    )
)
def test_times_are_rounded_as_python_rounds_them(times, tmp_path_factory):
    folder = tmp_path_factory.mktemp("times")
    write_mzml(path := folder / "plain.mzML", cycles(10), description="made up")
    written = iter(times)
    text = re.sub(r'(start time" value=")[^"]*', lambda match: match[1] + next(written), path.read_text())
    scans = mzml.scan_mzml(saved(folder, text))
    assert [*scans.rt_seconds, *scans.ms2_rt_seconds] == [float(time) * 60 for time in times[::2] + times[1::2]]


@given(
    lengths=st.lists(st.integers(0, 40), min_size=1, max_size=5),
    codec=st.sampled_from([None, "zlib"]),
    dtype=st.sampled_from(["<f4", "<f8"]),
    damage=st.none() | st.tuples(st.integers(0, 10_000), st.integers(0, 255)),
)
def test_a_batch_is_decoded_as_the_standard_library_does_or_not_at_all(lengths, codec, dtype, damage):
    arrays = [np.random.default_rng(length).random(length).astype(dtype) for length in lengths]
    letters = [base64.b64encode((zlib.compress if codec else bytes)(array.tobytes())) for array in arrays]
    text = bytearray(b"".join(letters))
    if damage and text:
        text[damage[0] % len(text)] = damage[1]
    bounds = np.cumsum([0, *map(len, letters)])
    spans = np.column_stack([bounds[:-1], bounds[1:]])
    found = decode_batch(text, spans, np.array(lengths), Encoding("mz", np.dtype(dtype), Compression(codec)))
    if found is None:
        assert damage or batch_decoding._libdeflate() is None
        return
    for values, (start, end) in zip(np.split(found, np.cumsum(lengths)[:-1]), spans, strict=True):
        data = base64.b64decode(text[start:end], validate=True)
        assert values.tobytes() == (zlib.decompress(data) if codec else data)


def test_without_libdeflates_own_functions_the_scans_are_the_same(tmp_path, monkeypatch):
    write_mzml(path := tmp_path / "run.mzML", cycles(30), description="made up")
    monkeypatch.setattr(batch_decoding, "_libdeflate", lambda: None)
    assert assert_as_without_templates(path, monkeypatch)[0] <= 4


def test_a_fragment_scan_of_any_level_leaves_the_others_their_times(tmp_path, monkeypatch):
    write_mzml(path := tmp_path / "plain.mzML", cycles(5), description="made up")
    text = path.read_text().replace('level" value="2"', f'level" value="{"9" * 30}"', 1)
    assert assert_as_without_templates(saved(tmp_path, text), monkeypatch)[0] == 3


def test_two_spectra_that_have_run_together_are_not_taken_for_one(tmp_path):
    write_mzml(path := tmp_path / "plain.mzML", cycles(5), description="made up")
    text = re.sub(r'</spectrum>\s*<spectrum index="4"[^>]*>', "", path.read_text())
    with pytest.raises(Unrecognised):
        mzml.scan_mzml(saved(tmp_path, text))
