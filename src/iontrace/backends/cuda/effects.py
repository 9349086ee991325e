"""The fit of ``backends.effects``. All rounds are queued without waiting for any."""

import numpy as np

from iontrace.backends.cuda.device import load_cupy
from iontrace.backends.cuda.feeders import fed
from iontrace.backends.cuda.launcher import launch
from iontrace.backends.cuda.traces import team_for
from iontrace.backends.cuda.transfers import to_host, upload
from iontrace.backends.effects import ERROR_FACTOR, ROUNDS, Noise
from iontrace.backends.protocol import Bulk, Effects, Floats, Ints


@fed
def fit_effects(
    log2: Bulk, offsets: Ints, sample_shifts: Floats, noise: Noise, given: tuple[Floats, Floats] | None = None
) -> Effects:
    cupy = load_cupy()
    n_ions, length = log2.shape
    n_proteins = offsets.size - 1
    team = team_for(length)
    learns = int(given is None)
    origin, weight = given or (np.zeros(n_ions), np.ones(n_ions))
    log2, own_offsets, halves, precisions, ions = upload(
        (log2, np.float64),
        (offsets, np.int64),
        (sample_shifts + noise.half_log2, np.float32),
        (np.r_[noise.precision, noise.precision[-1]], np.float32),
        ([origin, np.zeros(n_ions), weight], np.float64),
    )
    cells = cupy.empty((3, n_ions, length), np.float32)
    rounded = cupy.empty((3, n_ions), np.float32)
    samples = cupy.empty((2, n_proteins, length), np.float32)
    steps = precisions, precisions.size, noise.first_log2, noise.step_log2
    launch(f"prepare_ions_{team}", n_ions, log2, *steps, learns, n_ions, length, ions, cells)
    for done in range(ROUNDS):
        slope = noise.slope if done else 0.0
        if done:
            launch(f"fit_ion_effects_{team}", n_ions, samples, own_offsets, learns, n_proteins, length, ions, cells)
        launch("round_ions", n_ions, ions, n_ions, rounded)
        launch(
            "fit_sample_effects",
            n_proteins * length,
            cells,
            rounded,
            own_offsets,
            halves,
            slope,
            n_proteins,
            length,
            samples,
        )
    origin, change, weight = to_host(ions)
    return Effects(
        sample=cupy.where(samples[1] > 0, samples[0].astype(np.float64), np.nan),
        error=cupy.sqrt(samples[1] * np.float32(ERROR_FACTOR)),
        ion=origin + change,
        weight=weight,
    )
