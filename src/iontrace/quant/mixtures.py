"""Samples that were mixed and measured together, as the channels of a labelled run are.

They went through one injection and one spray, so they share one normalisation, which is found from their sum. Their
ratio, which may be deliberate, then stays as it was measured.
"""

from typing import Any, NamedTuple

import numpy as np

from iontrace.backends.protocol import Ints
from iontrace.errors import InputError, listing
from iontrace.notes import Note
from iontrace.quant.levels import CURVED
from iontrace.quant.notes import samples_named_like_channels
from iontrace.settings import QuantSettings


class Mixtures(NamedTuple):
    of_sample: Ints
    #: (mixture, place): its samples, and then -1.
    members: Ints

    def labels(self, labels: dict[str, list[str]]) -> dict[str, list[str]]:
        """The labels of each mixture's first sample."""
        return {role: [of_samples[at] for at in self.members[:, 0]] for role, of_samples in labels.items()}


def find_mixtures(labels: dict[str, list[str]], settings: QuantSettings) -> Mixtures | None:
    """None if each sample is normalised by itself."""
    if settings.normalize == "none" or settings.normalize_channels or not any(labels.get("mixture", ())):
        return None
    # A sample that is in no mixture is one by itself.
    numbers: dict[str | int, int] = {}
    of_sample = np.array([numbers.setdefault(name or at, len(numbers)) for at, name in enumerate(labels["mixture"])])
    order = np.argsort(of_sample, kind="stable")
    sizes = np.bincount(of_sample)
    members = np.full((sizes.size, sizes.max()), -1)
    members[np.arange(sizes.max()) < sizes[:, None]] = order
    remedy = "or pass --normalize-channels, which evens out the channels too"
    if settings.normalize in CURVED:
        raise InputError(
            f"The {settings.normalize} normalisation would change the ratios between channels. "
            f"Choose --normalize directlfq, {remedy}."
        )
    groups = np.array(labels.get(settings.normalize_within or "mixture", labels["mixture"]))
    if (is_apart := groups != groups[members[of_sample, 0]]).any():
        raise InputError(
            f"The channels of {listing(dict.fromkeys(np.array(labels['mixture'])[is_apart]), 3)} differ in "
            f"{settings.normalize_within}, but share one factor. Drop --normalize-within, {remedy}."
        )
    return Mixtures(of_sample, members)


def unmixed_channels(labels: dict[str, list[str]], settings: QuantSettings) -> list[Note]:
    """A warning, if samples are named like the channels of runs but will be normalised apart."""
    if settings.normalize == "none" or settings.normalize_channels or any(labels.get("mixture", ())):
        return []
    names = set(labels["sample"])
    for light, heavy in ("_light", "_heavy"), ("_L", "_H"):
        if any(name.endswith(light) and name.removesuffix(light) + heavy in names for name in names):
            return [samples_named_like_channels(light, heavy)]
    return []


def pool(parts: list[Any]) -> Any:
    """The sum of what is there in some arrays of one shape; NaN where nothing is."""
    total: Any = sum(np.where(part > 0, part, 0) for part in parts)
    return np.where(total > 0, total, np.float32(np.nan))
