"""What is in the simulated sample: proteins, their peptides, a background of others, and the ions of all."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.labels import Channels
from iontrace.simulate import molecules
from iontrace.simulate.forms import make_forms
from iontrace.simulate.physics import Physics

#: Each spiked protein's amount in four samples, after the iPRG 2015 study.
SPIKED_FMOL = (65, 55, 15, 2), (55, 15, 2, 65), (15, 2, 65, 55), (2, 65, 55, 15), (11, 0.6, 10, 500), (10, 500, 11, 0.6)
#: The median protein of the background has this amount.
_MEDIAN_FMOL = 10
#: A spiked protein has about this many peptides.
_SPIKED_PEPTIDES = 16
#: The large changes.
FOLDS_FALLEN = (10, 50)


@dataclass(frozen=True)
class Sample:
    gradient_seconds: float

    # Per protein
    protein_names: pl.Series
    log2_abundance: Floats  # (condition, protein)

    # Per peptide; the identifiable ones come first
    n_identifiable: int
    codes: molecules.Codes
    proteins: Ints  # (peptide, 2); the second is -1 unless the peptide is shared
    isomer_of: Ints  # -1 for most
    seconds: Floats
    sigma_seconds: Floats
    tailing: Floats
    score_offset: Floats
    #: Where errors repeat: the usual score of the wrong match, and which of the wrong peptides that is.
    wrong_score: Floats
    wrong_variant: Ints
    #: How far a new column moves it, in peak sigmas.
    selectivity: Floats

    # Per ion
    peptide: Ints
    charge: Ints
    mz: Floats
    envelope: Floats
    log2_response: Floats
    #: With labels, all ions of one channel come before those of the next.
    channels: Channels = field(default_factory=dict)
    lead_seconds: Floats | float = 0.0

    @property
    def n_channels(self) -> int:
        return max(len(self.channels), 1)

    def channel(self, ions: Ints) -> Ints:
        return ions // (self.mz.size // self.n_channels)

    def spell(self, codes: molecules.Codes, ions: Ints) -> pl.Series:
        """In ProForma, with the labels of these ions' channels."""
        spelled = molecules.proforma(codes)
        for number, shifts in enumerate(self.channels.values()):
            spelled = molecules.proforma(codes, shifts).zip_with(pl.Series(self.channel(ions) == number), spelled)
        return spelled

    @property
    def identifiable(self) -> Flags:
        return self.peptide < self.n_identifiable

    def on_new_column(self, physics: Physics) -> "Sample":
        """It retains a little longer, gives wider peaks, and moves each peptide by itself."""
        moved = self.selectivity * physics.new_column_sigmas * physics.peak_sigma_seconds
        seconds = self.seconds + 0.02 * (self.seconds - physics.margin_seconds) + moved
        return replace(self, seconds=seconds, sigma_seconds=1.15 * self.sigma_seconds)

    def fasta(self) -> str:
        """Each protein is its identifiable peptides, end to end."""
        sequences = molecules.proforma(self.codes[: self.n_identifiable]).str.replace_all(r"\[[^\]]*\]", "")
        peptides = pl.DataFrame({"sequence": sequences, "protein": self.protein_lists(np.arange(self.n_identifiable))})
        peptides = (
            peptides.with_columns(pl.col("protein").str.split(";")).explode("protein").unique(maintain_order=True)
        )
        proteins = peptides.group_by("protein").agg(pl.col("sequence").str.join()).sort("protein")
        return "".join(f">{name} Simulated protein\n{sequence}\n" for name, sequence in proteins.iter_rows())

    def protein_lists(self, peptides: Ints) -> pl.Series:
        first, second = (
            self.protein_names.gather(pl.Series(column).replace(-1, None)) for column in self.proteins[peptides].T
        )
        return pl.select(protein=pl.concat_str(first, second, separator=";", ignore_nulls=True)).to_series()


def make_sample(
    n_peptides: int, n_conditions: int, physics: Physics, rng: np.random.Generator, spike_in: bool = False
) -> Sample:
    # Options draw from streams of their own, so that the rest of the sample is the same with and without them.
    of_falls, of_forms, of_charges, of_errors, of_column = rng.spawn(5)
    n_spiked = len(SPIKED_FMOL) if spike_in else 0
    n_proteins = max(round(n_peptides / physics.peptides_per_protein), 2 + n_spiked)
    base = rng.normal(0, physics.protein_log2_spread, n_proteins)
    changed = rng.random((n_conditions, n_proteins)) < physics.changed_share
    changed[0] = False
    log2_abundance = base + changed * rng.choice([-1, 1], changed.shape) * rng.uniform(0.5, 2, changed.shape)
    lot = of_falls.random(n_proteins)
    for number, fold in enumerate(FOLDS_FALLEN):
        falls = (number * physics.fallen_share <= lot) & (lot < (number + 1) * physics.fallen_share)
        log2_abundance[1:, falls] = base[falls] - np.log2(fold)

    n_all = n_peptides + round(n_peptides * physics.background_ratio)
    codes = molecules.random_peptides(n_all, rng)
    forms = make_forms(codes[:n_peptides], physics, of_forms)
    isomer_of = np.full(n_all, -1)
    isomer_of[forms.peptide[forms.is_positional]] = forms.parent[forms.is_positional]
    isomer_of[forms.parent[forms.is_positional]] = forms.peptide[forms.is_positional]
    isomers = np.arange(n_peptides, min(n_peptides + round(n_peptides * physics.isomer_share), n_all))
    isomer_of[isomers] = rng.choice(n_peptides, isomers.size, replace=False)
    codes[isomers] = molecules.rotated(codes[isomer_of[isomers]], rng.integers(1, 5, isomers.size))

    # Abundant proteins show more peptides.
    weight = np.exp2(0.35 * base + rng.normal(0, 0.9, n_proteins))
    names = [f"SIM{number:05}" for number in range(n_proteins)]
    if spike_in:
        log2_abundance = np.tile(base, (n_conditions, 1))
        log2_abundance[:, :n_spiked] = np.log2(np.array(SPIKED_FMOL).T[np.arange(n_conditions) % 4] / _MEDIAN_FMOL)
        weight[:n_spiked] = _SPIKED_PEPTIDES / physics.peptides_per_protein * weight.mean()
        names[:n_spiked] = [f"SPIKE{number + 1}" for number in range(n_spiked)]
    proteins = rng.choice(n_proteins, (n_all, 2), p=weight / weight.sum())
    proteins[(rng.random(n_all) >= physics.shared_share) | (proteins[:, 0] == proteins[:, 1]), 1] = -1
    proteins[forms.peptide] = proteins[forms.parent]

    gradient = max(n_peptides * physics.seconds_per_peptide, physics.least_gradient_seconds)
    order = np.argsort(molecules.hydrophobicity(codes) + rng.normal(0, 5, n_all))
    seconds = np.empty(n_all)
    seconds[order] = physics.margin_seconds + gradient * np.sort(rng.beta(1.15, 1.15, n_all))
    seconds[forms.peptide] = seconds[forms.parent] + forms.lag_seconds
    apart = physics.peak_sigma_seconds * 2 + rng.exponential(physics.isomer_seconds, isomers.size)
    seconds[isomers] = seconds[isomer_of[isomers]] + apart * rng.choice([-1, 1], isomers.size)

    mass = molecules.masses(codes)
    main = np.clip(molecules.basic_sites(codes), np.ceil(mass / 1100), mass // 450).astype(int).clip(2)
    again = np.flatnonzero(rng.random(n_all) < physics.second_charge_share)
    thrice = again[of_charges.random(again.size) < physics.third_charge_share]
    peptide = np.r_[np.arange(n_all), again, thrice]
    charge = np.r_[main, np.where(main[again] == 2, 3, main[again] - 1), np.maximum(main[thrice] + 1, 4)]
    response = physics.median_log2_area + rng.normal(0, physics.peptide_log2_spread, n_all)
    response[n_peptides:] += physics.background_log2_offset
    response[forms.peptide] = response[forms.parent] + forms.log2_ratio
    below_main = np.r_[np.zeros(n_all), rng.uniform(0.3, 3.5, again.size), of_charges.uniform(1, 4.5, thrice.size)]
    log2_response = response[peptide] - below_main
    mz = mass[peptide] / charge + molecules.PROTON

    # The truth is keyed by peptide and charge, so a sequence drawn twice stays once.
    distinct = molecules.proforma(codes).is_first_distinct().to_numpy()
    kept = distinct[peptide] & (mz > physics.mz_range[0]) & (mz < physics.mz_range[1] - molecules.N_ISOTOPES)
    return Sample(
        gradient_seconds=gradient,
        protein_names=pl.Series("protein", names),
        log2_abundance=log2_abundance,
        n_identifiable=n_peptides,
        codes=codes,
        proteins=proteins,
        isomer_of=isomer_of,
        seconds=seconds,
        sigma_seconds=physics.peak_sigma_seconds * rng.lognormal(0, 0.25, n_all),
        tailing=np.clip(physics.tailing * rng.lognormal(0, 0.5, n_all), 0.1, 5),
        score_offset=rng.normal(0, 1, n_all),
        wrong_score=of_errors.normal(0, 1, n_all),
        wrong_variant=of_errors.integers(0, 4, n_all),
        selectivity=of_column.normal(0, 1, n_all),
        envelope=molecules.envelopes(codes)[peptide[kept]],
        peptide=peptide[kept],
        charge=charge[kept],
        mz=mz[kept],
        log2_response=log2_response[kept],
    )
