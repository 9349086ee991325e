"""What goes into each run of a simulated cohort: samples or their fractions, then blanks and library runs."""

from collections.abc import Iterator
from itertools import product
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Floats
from iontrace.settings import SimulationSettings
from iontrace.simulate.physics import Physics
from iontrace.simulate.sample import Sample

#: The numbers of further random streams, beyond those of the conditions.
_FRACTIONS, _BLANKS, _LIBRARY = 100, 101, 102


class Injection(NamedTuple):
    name: str
    #: Its row of the design; None for a library run.
    design: dict[str, object] | None
    #: Each protein's abundance in the sample, and each peptide's share that reaches the column.
    amount: Floats
    share: Floats
    rng: np.random.Generator
    is_on_new_column: bool = False


def count_injections(settings: SimulationSettings) -> int:
    return (settings.conditions * settings.replicates + settings.blanks) * settings.fractions + settings.library_runs


def injections(sample: Sample, settings: SimulationSettings, physics: Physics) -> Iterator[Injection]:
    """A sample has its own random stream, so it stays the same when the cohort gains replicates."""
    n_peptides = sample.seconds.size
    usual = np.exp2(sample.log2_abundance[0])
    rng = np.random.default_rng([settings.seed, _FRACTIONS])
    distance = rng.uniform(-0.5, settings.fractions - 0.5, n_peptides) - np.arange(settings.fractions)[:, None]
    shares = np.exp(-0.5 * (distance / physics.fraction_spread) ** 2)
    shares /= shares.sum(axis=0)
    in_blanks = (np.arange(n_peptides) >= sample.n_identifiable) & (
        rng.random(n_peptides) < physics.blank_background_share
    )

    def fractions(
        condition: str, replicate: int, n_replicates: int, amount: Floats, share: Floats | float
    ) -> Iterator[Injection]:
        name = f"{condition}{replicate:0{len(str(n_replicates))}}"
        is_on_new_column = settings.column_change and replicate > n_replicates / 2
        for number, in_fraction in enumerate(shares, 1):
            run = name if len(shares) == 1 else f"{name}_F{number:0{len(str(len(shares)))}}"
            row: dict[str, object] = {"run": run, "condition": condition, "replicate": replicate}
            if len(shares) > 1:
                row |= {"sample": name, "fraction": number}
            if settings.column_change:
                row["batch"] = "new_column" if is_on_new_column else "old_column"
            yield Injection(run, row, amount, settings.load * share * in_fraction, rng, is_on_new_column)

    for condition, replicate in product(range(settings.conditions), range(1, settings.replicates + 1)):
        rng = np.random.default_rng([settings.seed, condition, replicate])
        spread = 0.0 if settings.spike_in else physics.biological_log2_spread
        amount = np.exp2(rng.normal(sample.log2_abundance[condition], spread))
        if settings.two_species and replicate % 2 == 0:
            amount[::3] = 0
        yield from fractions(ascii_uppercase[condition], replicate, settings.replicates, amount, 1.0)
    for number in range(1, settings.blanks + 1):
        rng = np.random.default_rng([settings.seed, _BLANKS, number])
        yield from fractions("blank", number, settings.blanks, usual, in_blanks.astype(np.float64))
    for number in range(1, settings.library_runs + 1):
        rng = np.random.default_rng([settings.seed, _LIBRARY, number])
        yield Injection(f"library{number}", None, usual, np.ones(n_peptides), rng)
