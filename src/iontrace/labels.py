"""Isotope labels: the channels of a run, each a mass shift for some residues or termini. Imports nothing numerical."""

import re
from collections.abc import Mapping

from iontrace.errors import InputError, listing

#: By channel, then by site: a residue's letter, or ``n`` or ``c`` for a terminus. A shift is signed text, in Da.
Channels = dict[str, dict[str, str]]

LABELS = {
    "dimethyl-duplex-4": "light=nK+28.0313/heavy=nK+32.0564",
    "dimethyl-duplex-8": "light=nK+28.0313/heavy=nK+36.0757",
    "dimethyl-triplex": "light=nK+28.0313/medium=nK+32.0564/heavy=nK+36.0757",
    "silac": "light/heavy=K+8.0142,R+10.0083",
    "silac-k8": "light/heavy=K+8.0142",
    "silac-triplex": "light/medium=K+4.0251,R+6.0201/heavy=K+8.0142,R+10.0083",
}
MOST_CHANNELS = 8
_NAME = re.compile(r"[A-Za-z0-9][\w-]*")
_SHIFT = re.compile(r"([ncACDEFGHIKLMNOPQRSTUVWY]+)([+-]\d{1,4}(?:\.\d+)?)")


def parse_labels(labels: str) -> Channels:
    """From a name in ``LABELS``, or text like theirs."""
    text = LABELS.get(labels.lower(), "".join(labels.split()))
    channels = Channels()
    if not 2 <= text.count("/") + 1 <= MOST_CHANNELS:
        raise _refusal(labels, f"it is no known label, and does not give 2 to {MOST_CHANNELS} channels")
    for channel in text.split("/"):
        name, _, terms = channel.partition("=")
        if not _NAME.fullmatch(name) or name.casefold() in map(str.casefold, channels):
            raise _refusal(labels, f"{channel!r} does not start with a name of its own")
        shifts: dict[str, str] = {}
        for term in filter(None, terms.split(",")):
            if not (match := _SHIFT.fullmatch(term)) or shifts.keys() & set(match[1]):
                raise _refusal(labels, f"{term!r} is not some further residues and their signed mass shift")
            if float(match[2]):
                shifts |= dict.fromkeys(match[1], match[2])
        channels[name] = shifts
    distinct = {frozenset((site, float(shift)) for site, shift in shifts.items()) for shifts in channels.values()}
    if len(distinct) < len(channels):
        raise _refusal(labels, "two channels have the same shifts")
    return channels


def spell_labels(labels: str | Mapping[str, Mapping[str, float]] | None) -> str | None:
    """The text for a mapping such as ``{"light": {}, "heavy": {"K": 8.0142}}``."""
    if labels is None or isinstance(labels, str):
        return labels
    channels = []
    for name, shifts in labels.items():
        terms = ",".join(f"{site}{mass:+.4f}" for site, mass in shifts.items())
        channels.append(f"{name}={terms}" if terms else name)
    return "/".join(channels)


def _refusal(labels: str, cause: str) -> InputError:
    return InputError(
        f"labels (--labels) is {labels!r}: {cause}. Choose one of {listing(LABELS, 9)}, or give channels like "
        f"{LABELS['silac']}, where n and c stand for the termini."
    )
