"""Writing centroided spectra as indexed mzML, in a stream."""

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.sax.saxutils import quoteattr

import deflate
import numpy as np
import pybase64
from numpy.typing import NDArray

from iontrace import __version__

#: The header is written last, when the spectra have been counted. It may then have grown by this much.
_HEADER_SLACK = 400
MZ_UNIT = ' unitCvRef="MS" unitAccession="MS:1000040" unitName="m/z"'
COUNT_UNIT = ' unitCvRef="MS" unitAccession="MS:1000131" unitName="number of detector counts"'
_MINUTE_UNIT = ' unitCvRef="UO" unitAccession="UO:0000031" unitName="minute"'
VOLT_UNIT = ' unitCvRef="UO" unitAccession="UO:0000218" unitName="volt"'
MOBILITY_UNIT = ' unitCvRef="MS" unitAccession="MS:1002814" unitName="volt-second per square centimeter"'


class Precursor(NamedTuple):
    mz: float
    charge: int
    window_th: float


class Spectrum(NamedTuple):
    scan: int
    rt_seconds: float
    mz: NDArray[Any]
    intensity: NDArray[Any]
    precursor: Precursor | None = None
    faims_volts: float | None = None
    #: Inverse reduced: each peak's in an MS1 scan, and the precursor's in a fragment scan.
    mobility: NDArray[Any] | float | None = None
    #: The ranges of m/z that were scanned.
    windows: Sequence[tuple[float, float]] = ()


class IndexedMzml:
    """Takes the markup of spectra, and adds the header, the index and the checksum. The stream must be readable too."""

    def __init__(self, stream: IO[bytes], description: str) -> None:
        self._stream = stream
        self._index = bytearray()
        self.count = 0
        self._offset = self._header_size = stream.write(_header(0, description).encode() + b" " * _HEADER_SLACK)

    def add(self, native_id: bytes, markup: bytes) -> None:
        self._index += b'<offset idRef="%b">%d</offset>\n' % (native_id, self._offset)
        self._offset += self._stream.write(markup)
        self.count += 1

    def finish(self, description: str) -> None:
        stream = self._stream
        header = _header(self.count, description).encode()
        assert len(header) < self._header_size
        offset = self._offset + stream.write(b"</spectrumList>\n</run>\n</mzML>\n")
        stream.writelines([b'<indexList count="1">\n<index name="spectrum">\n', self._index, b"</index>\n"])
        stream.write(b"</indexList>\n<indexListOffset>%d</indexListOffset>\n<fileChecksum>" % offset)
        stream.seek(0)
        stream.write(header.ljust(self._header_size - 1) + b"\n")
        stream.seek(0)
        checksum = hashlib.sha1(usedforsecurity=False)
        while block := stream.read(1 << 20):
            checksum.update(block)
        stream.write(f"{checksum.hexdigest()}</fileChecksum>\n</indexedmzML>\n".encode())


def write_mzml(path: Path, spectra: Iterable[Spectrum], *, description: str) -> None:
    with path.open("w+b") as stream:
        document = IndexedMzml(stream, description)
        for spectrum in spectra:
            document.add(b"scan=%d" % spectrum.scan, _spectrum(document.count, spectrum).encode())
        document.finish(description)


def param(number: int, name: str, value: object = "", unit: str = "") -> str:
    return f'<cvParam cvRef="MS" accession="MS:{number}" name="{name}" value="{value}"{unit}/>\n'


def _header(count: int, description: str) -> str:
    namespace = 'xmlns="http://psi.hupo.org/ms/mzml"'
    return (
        f'<?xml version="1.0" encoding="utf-8"?>\n<indexedmzML {namespace}>\n<mzML {namespace} version="1.1.0">\n'
        '<cvList count="2">\n'
        '<cv id="MS" fullName="Mass Spectrometry Ontology" URI="http://purl.obolibrary.org/obo/ms.obo"/>\n'
        '<cv id="UO" fullName="Unit Ontology" URI="http://purl.obolibrary.org/obo/uo.obo"/>\n</cvList>\n'
        f"<fileDescription>\n<fileContent>\n{param(1000580, 'MSn spectrum')}"
        f'<userParam name="description" value={quoteattr(description)}/>\n</fileContent>\n</fileDescription>\n'
        f'<softwareList count="1">\n<software id="iontrace" version="{__version__}">\n'
        f"{param(1000799, 'custom unreleased software tool', 'iontrace')}</software>\n</softwareList>\n"
        '<instrumentConfigurationList count="1">\n<instrumentConfiguration id="instrument">\n'
        f"{param(1000031, 'instrument model')}</instrumentConfiguration>\n</instrumentConfigurationList>\n"
        '<dataProcessingList count="1">\n<dataProcessing id="writing">\n'
        f'<processingMethod order="0" softwareRef="iontrace">\n{param(1000544, "Conversion to mzML")}'
        "</processingMethod>\n</dataProcessing>\n</dataProcessingList>\n"
        '<run id="run" defaultInstrumentConfigurationRef="instrument">\n'
        f'<spectrumList count="{count}" defaultDataProcessingRef="writing">'
    )


def _spectrum(position: int, spectrum: Spectrum) -> str:
    scan, seconds, mz, intensity, precursor, volts, mobility, windows = spectrum
    arrays = [
        _array(mz, "<f8", param(1000523, "64-bit float") + param(1000514, "m/z array", "", MZ_UNIT)),
        _array(intensity, "<f4", param(1000521, "32-bit float") + param(1000515, "intensity array", "", COUNT_UNIT)),
    ]
    if isinstance(mobility, np.ndarray):
        kind = param(1003006, "mean inverse reduced ion mobility array", "", MOBILITY_UNIT)
        arrays.append(_array(mobility, "<f4", param(1000521, "32-bit float") + kind))
    return (
        f'<spectrum index="{position}" id="scan={scan}" defaultArrayLength="{mz.size}">\n'
        + (param(1000580, "MSn spectrum") if precursor else param(1000579, "MS1 spectrum"))
        + param(1000511, "ms level", 2 if precursor else 1)
        + param(1000130, "positive scan")
        + param(1000127, "centroid spectrum")
        + param(1000285, "total ion current", f"{intensity.sum():.7g}")
        + ("" if volts is None else param(1001581, "FAIMS compensation voltage", volts, VOLT_UNIT))
        + f'<scanList count="1">\n{param(1000795, "no combination")}<scan>\n'
        + param(1000016, "scan start time", f"{seconds / 60:.8f}", _MINUTE_UNIT)
        + (param(1002815, "inverse reduced ion mobility", mobility, MOBILITY_UNIT) if np.isscalar(mobility) else "")
        + (_scan_windows(windows) if windows else "")
        + "</scan>\n</scanList>\n"
        + (_precursor(precursor) if precursor else "")
        + f'<binaryDataArrayList count="{len(arrays)}">\n{"".join(arrays)}</binaryDataArrayList>\n</spectrum>\n'
    )


def _scan_windows(windows: Sequence[tuple[float, float]]) -> str:
    limits = (
        param(1000501, "scan window lower limit", low, MZ_UNIT)
        + param(1000500, "scan window upper limit", high, MZ_UNIT)
        for low, high in windows
    )
    listed = "".join(f"<scanWindow>\n{both}</scanWindow>\n" for both in limits)
    return f'<scanWindowList count="{len(windows)}">\n{listed}</scanWindowList>\n'


def _precursor(precursor: Precursor) -> str:
    mz = f"{precursor.mz:.6f}"
    half = precursor.window_th / 2
    return (
        '<precursorList count="1">\n<precursor>\n<isolationWindow>\n'
        + param(1000827, "isolation window target m/z", mz, MZ_UNIT)
        + param(1000828, "isolation window lower offset", half, MZ_UNIT)
        + param(1000829, "isolation window upper offset", half, MZ_UNIT)
        + '</isolationWindow>\n<selectedIonList count="1">\n<selectedIon>\n'
        + param(1000744, "selected ion m/z", mz, MZ_UNIT)
        + param(1000041, "charge state", precursor.charge)
        + "</selectedIon>\n</selectedIonList>\n<activation>\n"
        + param(1000422, "beam-type collision-induced dissociation")
        + "</activation>\n</precursor>\n</precursorList>\n"
    )


def _array(values: NDArray[Any], dtype: str, params: str) -> str:
    text = pybase64.b64encode_as_string(deflate.zlib_compress(np.asarray(values, dtype).tobytes(), 6))
    return (
        f'<binaryDataArray encodedLength="{len(text)}">\n{params}{param(1000574, "zlib compression")}'
        f"<binary>{text}</binary>\n</binaryDataArray>\n"
    )
