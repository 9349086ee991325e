"""Ratios and transfers in simulated labelled cohorts, against the truth."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

import iontrace as it
from iontrace.identity.peptides import respell
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort

COHORTS = {"dimethyl-triplex": [(10, 4, 1), (1, 4, 10)], "silac": [(1, 5)]}


def ratio_errors(intensity: np.ndarray, mix: tuple[float, ...]) -> list[np.ndarray]:
    """Each later channel's ratio to the first, over the true one. Rows are the channels of one run after another."""
    values = intensity.reshape(-1, len(mix), intensity.shape[1]) / np.array(mix)[:, None]
    return [own[~np.isnan(own)] for own in (values[:, channel] / values[:, 0] for channel in range(1, len(mix)))]


def false_share(data: Path, result: Path, origin: str) -> float:
    """Of the multiplets of one origin, those that are no true ion, or whose largest channel misses the true apex."""
    truth = pl.read_csv(data / "truth_ions.tsv", separator="\t")
    found = pl.read_csv(result / "evidence.tsv", separator="\t").filter(origin=origin)
    found = found.sort("area").unique(["run", "multiplet"], keep="last")
    both = found.join(
        truth.with_columns(peptide=respell(truth["peptide"])), on=["run", "peptide", "charge"], how="left"
    )
    is_right = (pl.col("apex_rt_seconds") - pl.col("apex_rt_seconds_right")).abs() <= pl.col("width_seconds")
    return 1 - both.select(is_right.fill_null(False).mean()).item()


def main() -> None:
    for labels, mix in ((labels, mix) for labels, mixes in COHORTS.items() for mix in mixes):
        with TemporaryDirectory() as name:
            data, result = Path(name, "data"), Path(name, "result")
            simulate_cohort(data, SimulationSettings(peptides=4000, labels=labels, mix=mix))
            proteins = it.run(data / "runs", ids=data / "psms.tsv", labels=labels, out=result)
            print(f"{labels}, {':'.join(map(str, mix))}; each later channel over the first, as a share of the truth")
            for level, dataset in (("ions", it.open_cube(result)), ("proteins", proteins)):
                for errors in ratio_errors(dataset["intensity"].values, mix):
                    low, median, high = np.quantile(errors, [0.25, 0.5, 0.75])
                    print(f"    {errors.size:,} {level}: median {median:.3f}, quartiles {low:.2f} to {high:.2f}")
            shares = (f"{origin} {false_share(data, result, origin):.2%}" for origin in ("identified", "transferred"))
            print("    false multiplets:", ", ".join(shares), flush=True)


if __name__ == "__main__":
    main()
