"""Runs of a few peptides with known areas, as mzML or mzXML with any parameters on each scan."""

import base64
from typing import NamedTuple

import numpy as np

from iontrace.identity.peptides import PROTON_MASS, masses_and_envelopes
from iontrace.simulate import molecules
from tests.made_up import STEP, write_rows

PEPTIDES = molecules.proforma(molecules.random_peptides(12, np.random.default_rng(1)))
_MASS, _ENVELOPE = masses_and_envelopes(PEPTIDES)
MZ = (_MASS[:, None] + np.arange(4) * STEP) / 2 + PROTON_MASS
APEX_SECONDS, SIGMA_SECONDS, AREA = np.linspace(25, 95, len(PEPTIDES)), 3.5, 1e6
RUN_SECONDS, CYCLE_SECONDS = 120, 1.5
FULL = [(200, 1800)]


def param(accession, name, value=""):
    return f'<cvParam cvRef="MS" accession="{accession}" name="{name}" value="{value}"/>'


POSITIVE, NEGATIVE = param("MS:1000130", "positive scan"), param("MS:1000129", "negative scan")
CENTROID, PROFILE = param("MS:1000127", "centroid spectrum"), param("MS:1000128", "profile spectrum")


class Scan(NamedTuple):
    """One place in a cycle."""

    #: What it sees, and whether the file says so.
    windows: list = FULL
    states_windows: bool = True
    params: str = POSITIVE + CENTROID
    filter_string: str = ""
    configuration: str = ""
    native_id: str = "scan={}"
    #: Makes the m/z and intensities that are recorded from the true ones.
    records: object = staticmethod(lambda mz, intensity: (mz, intensity))
    #: In mzXML.
    attributes: str = ""


def other_ions(mz, intensity):
    return np.array([455.5, 556.277, 788.1]), np.full(3, 5e4)


def nothing(mz, intensity):
    return mz[:0], intensity[:0]


def recorded(cycle, cycle_seconds=CYCLE_SECONDS):
    """Each scan with its time and peaks. ``cycle`` is a list of scans, or gives one for a time."""
    for start in np.arange(0, RUN_SECONDS, cycle_seconds):
        scans = cycle(start) if callable(cycle) else cycle
        for place, scan in enumerate(scans):
            seconds = start + cycle_seconds * place / len(scans)
            shape = np.exp(-0.5 * ((seconds - APEX_SECONDS) / SIGMA_SECONDS) ** 2) / SIGMA_SECONDS / np.sqrt(2 * np.pi)
            current = AREA * shape[:, None] * _ENVELOPE
            is_seen = (current > 20) & (np.searchsorted(np.ravel(scan.windows), MZ) % 2 == 1)
            order = np.argsort(MZ[is_seen])
            yield scan, seconds, *scan.records(MZ[is_seen][order], current[is_seen][order])


def _array(values, accession, name):
    text = base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()
    params = param("MS:1000523", "64-bit float") + param("MS:1000576", "no compression") + param(accession, name)
    return f'<binaryDataArray encodedLength="{len(text)}">{params}<binary>{text}</binary></binaryDataArray>'


def _window(low, high):
    limits = param("MS:1000501", "scan window lower limit", low) + param("MS:1000500", "scan window upper limit", high)
    return f"<scanWindow>{limits}</scanWindow>"


def write_mzml_run(path, cycle, header="", cycle_seconds=CYCLE_SECONDS):
    spectra = []
    for index, (scan, seconds, mz, intensity) in enumerate(recorded(cycle, cycle_seconds)):
        windows = "".join(_window(*window) for window in scan.windows)
        time = param("MS:1000016", "scan start time", seconds).replace("/>", ' unitName="second"/>')
        spectra.append(
            f'<spectrum index="{index}" id="{scan.native_id.format(index + 1)}" defaultArrayLength="{len(mz)}">'
            + param("MS:1000511", "ms level", 1)
            + scan.params
            + '<scanList count="1">'
            + (f'<scan instrumentConfigurationRef="{scan.configuration}">' if scan.configuration else "<scan>")
            + time
            + (param("MS:1000512", "filter string", scan.filter_string) if scan.filter_string else "")
            + (f'<scanWindowList count="{len(scan.windows)}">{windows}</scanWindowList>' if scan.states_windows else "")
            + '</scan></scanList><binaryDataArrayList count="2">'
            + _array(mz, "MS:1000514", "m/z array")
            + _array(intensity, "MS:1000515", "intensity array")
            + "</binaryDataArrayList></spectrum>\n"
        )
    path.write_text(
        f'<?xml version="1.0" encoding="utf-8"?>\n<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0">{header}'
        f'<run id="r" defaultInstrumentConfigurationRef="first"><spectrumList count="{len(spectra)}">\n'
        f"{''.join(spectra)}</spectrumList></run></mzML>"
    )
    return path


def write_mzxml_run(path, cycle, header=""):
    scans = (
        f'<scan num="{number}" msLevel="1" peaksCount="{len(mz)}" retentionTime="PT{seconds}S" {scan.attributes}>'
        f'<peaks precision="64" byteOrder="network">{base64.b64encode(np.c_[mz, intensity].astype(">f8")).decode()}'
        "</peaks></scan>"
        for number, (scan, seconds, mz, intensity) in enumerate(recorded(cycle), 1)
    )
    path.write_text(f'<?xml version="1.0"?><mzXML><msRun>{header}{"".join(scans)}</msRun></mzXML>')
    return path


def write_psms(path, *runs):
    rows = [
        (run, peptide, 2, f"P{at}", round(seconds - 1, 2), 0.001)
        for run in runs
        for at, (peptide, seconds) in enumerate(zip(PEPTIDES, APEX_SECONDS, strict=True))
    ]
    return write_rows(path, ("run", "peptide", "charge", "protein", "rt_seconds", "q_value"), *rows)
