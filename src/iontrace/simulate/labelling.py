"""Labelled samples: every ion comes once in each channel."""

from dataclasses import replace

import numpy as np

from iontrace.labels import Channels
from iontrace.simulate import molecules
from iontrace.simulate.physics import Physics
from iontrace.simulate.sample import Sample

#: By a label's mass: the C, H, N, O, S and P of natural abundance that it adds, and its deuterium.
_MAKE_UP = {
    28.03: (2, 4, 0, 0, 0, 0, 0),
    32.06: (2, 0, 0, 0, 0, 0, 4),
    36.08: (0, -2, 0, 0, 0, 0, 6),
    4.03: (0, -4, 0, 0, 0, 0, 4),
    6.02: (-6, 0, 0, 0, 0, 0, 0),
    8.01: (-6, 0, -2, 0, 0, 0, 0),
    10.01: (-6, 0, -4, 0, 0, 0, 0),
}
#: Enough for an envelope to reach the next channel but one.
_N_ISOTOPES = 12


def label_sample(
    sample: Sample, channels: Channels, mix: tuple[float, ...], physics: Physics, rng: np.random.Generator
) -> Sample:
    """The channels are of one digest, in the proportions of the ``mix``."""
    codes = sample.codes[sample.peptide]
    mz = []
    envelope = []
    lead = []
    lead_per_deuterium = physics.deuterium_lead_seconds * rng.lognormal(0, 0.3, sample.seconds.size)[sample.peptide]
    for shifts in channels.values():
        mass = np.zeros(len(codes))
        atoms = np.zeros((len(codes), 7))
        for site, shift in shifts.items():
            count = molecules.count_sites(codes, site)
            mass += count * float(shift)
            atoms += count[:, None] * np.array(_MAKE_UP.get(round(float(shift), 2), (0,) * 7))
        mz.append(sample.mz + mass / sample.charge)
        envelope.append(molecules.envelopes(codes, atoms[:, :-1], _N_ISOTOPES))
        lead.append(atoms[:, -1] * lead_per_deuterium)
    return replace(
        sample,
        channels=channels,
        peptide=np.tile(sample.peptide, len(channels)),
        charge=np.tile(sample.charge, len(channels)),
        mz=np.concatenate(mz),
        envelope=np.concatenate(envelope),
        log2_response=(np.log2(np.array(mix) / max(mix))[:, None] + sample.log2_response).ravel(),
        lead_seconds=np.concatenate(lead),
    )
