"""The samples and runs that stand apart from the rest. They are only named; nothing is left out for it."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from iontrace.backends.protocol import Floats
from iontrace.report.result import Result

#: An outlier is this many robust standard deviations from the median, and also differs by enough to matter.
LEAST_DEVIATIONS = 4.0
LEAST_PEERS = 3
_LOW, _BOTH, _HIGH = -1, 0, 1


class Outlier(NamedTuple):
    #: "sample" or "run", and its position among those.
    kind: str
    position: int
    measure: str
    value: float
    median: float
    style: str
    #: The difference from the median, in multiples of the limit.
    excess: float


class _Measure(NamedTuple):
    name: str
    values: Floats
    side: int
    #: The least difference that matters: a factor, or in the measure's unit if it has a sign.
    least: float
    style: str
    has_sign: bool = False


def find_outliers(result: Result) -> list[Outlier]:
    """The farthest come first. The measures take turns, so that none crowds the others out of a short list."""
    profiles = result.profiles
    if result.has_ions:
        factors = np.exp2(result.normalization["log2_shift"].values)
        measures = [
            _Measure("ions with a value", result.tally["sample_n_values"].values, _LOW, least=1.5, style=",.0f"),
            _Measure("normalisation factor", factors, _BOTH, least=2, style=".3g"),
        ]
    else:
        measures = [_Measure("proteins with a value", profiles.n_proteins.astype(float), _LOW, least=1.5, style=",.0f")]
    deviation = np.where(profiles.is_judged, profiles.deviation, np.nan)
    measures.append(_Measure("deviation (log2)", deviation, _HIGH, least=2, style=".2f"))
    found = [outlier for measure in measures for outlier in _apart("sample", measure, np.arange(len(result.samples)))]
    if result.has_runs:
        runs = result.runs.isel(run=slice(result.n_measured_runs))
        # A run that could not be calibrated has a default width, which is not judged.
        widths = runs["peak_width_seconds"].where(np.isfinite(runs["mass_offset_ppm"]))
        measures = [
            _Measure("identified ions", runs["n_identified"].values, _LOW, least=2, style=",.0f"),
            _Measure("spread of times (s)", runs["rt_spread_seconds"].values, _HIGH, least=2, style=".1f"),
            _Measure("mass error (ppm)", runs["mass_offset_ppm"].values, _BOTH, least=5, style="+.1f", has_sign=True),
            _Measure("peak width (s)", widths.values, _BOTH, least=1.5, style=".1f"),
        ]
        for fraction in np.unique(runs["fraction"].values):
            peers = np.flatnonzero(runs["fraction"].values == fraction)
            found += [outlier for measure in measures for outlier in _apart("run", measure, peers)]
    found.sort(key=lambda outlier: -outlier.excess)
    counters: dict[str, Iterator[int]] = defaultdict(count)
    turns = [next(counters[outlier.measure]) for outlier in found]
    return [found[at] for at in np.argsort(turns, kind="stable")]


def _apart(kind: str, measure: _Measure, peers: Any) -> Iterator[Outlier]:
    peers = peers[np.isfinite(measure.values[peers])]
    if peers.size < LEAST_PEERS:
        return
    values = measure.values[peers].astype(np.float64)
    if measure.has_sign:
        scaled = values
        least = measure.least
    else:
        scaled = np.log2(values.clip(1e-3))
        least = np.log2(measure.least)
    offsets = scaled - np.median(scaled)
    median = float(np.median(values))
    limit = max(LEAST_DEVIATIONS * 1.4826 * np.median(np.abs(offsets)), least)
    excess = (offsets * measure.side if measure.side else np.abs(offsets)) / limit
    for at in np.flatnonzero(excess > 1):
        yield Outlier(
            kind=kind,
            position=int(peers[at]),
            measure=measure.name,
            value=values[at],
            median=median,
            style=measure.style,
            excess=excess[at],
        )
