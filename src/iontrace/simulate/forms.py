"""Peptides that are modified forms of others: deamidated ones, and positional isomers. They elute near each other."""

from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.simulate import molecules
from iontrace.simulate.physics import Physics


class Forms(NamedTuple):
    """Each form takes the place of a peptide, and belongs to the protein of its parent."""

    peptide: Ints
    parent: Ints
    is_positional: Flags
    #: Against the parent.
    lag_seconds: Floats
    log2_ratio: Floats


def make_forms(codes: molecules.Codes, physics: Physics, rng: np.random.Generator) -> Forms:
    """Rewrite some of the ``codes``. Both positional isomers get a phosphate, on their first site and on their last."""
    n_peptides = len(codes)
    possible_parents, places = np.array_split(rng.permutation(n_peptides), 2)

    amides = molecules.sites_of(codes, "Deamidated")
    amidated = possible_parents[amides[possible_parents].any(axis=1)][: round(n_peptides * physics.deamidated_share)]
    deamidated_codes = molecules.modified(codes[amidated], amides[amidated].argmax(axis=1), "Deamidated")

    hydroxyls = molecules.sites_of(codes, "Phospho")
    is_free = (hydroxyls[possible_parents].sum(axis=1) > 1) & ~np.isin(possible_parents, amidated)
    phosphorylated = possible_parents[is_free][: round(n_peptides * physics.positional_share)]
    first_site = hydroxyls[phosphorylated].argmax(axis=1)
    last_site = (hydroxyls[phosphorylated] * np.arange(codes.shape[1])).argmax(axis=1)
    positional_codes = molecules.modified(codes[phosphorylated], last_site, "Phospho")

    parent = np.r_[amidated, phosphorylated]
    peptide = places[: parent.size]
    codes[peptide] = np.r_[deamidated_codes, positional_codes]
    codes[phosphorylated] = molecules.modified(codes[phosphorylated], first_site, "Phospho")

    # A deamidated form is weak and elutes later, so it lies on the tail of its parent's second isotope.
    is_positional = np.arange(parent.size) >= amidated.size
    sigmas = (1.5 + rng.exponential(4, parent.size)) * np.where(is_positional, rng.choice([-1, 1], parent.size), 1)
    log2_ratio = np.where(is_positional, rng.normal(0, 1.2, parent.size), -rng.uniform(1.5, 4, parent.size))
    return Forms(
        peptide=peptide,
        parent=parent,
        is_positional=is_positional,
        lag_seconds=sigmas * physics.peak_sigma_seconds,
        log2_ratio=log2_ratio,
    )
