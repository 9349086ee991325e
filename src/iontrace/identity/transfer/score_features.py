"""What a candidate is scored by: its peak against the donors', and the witnesses in its run.

All are on scales that runs share. Nothing here sees a run's condition or replicate.
"""

import numpy as np
import polars as pl

from iontrace.identity.donors import RunFit
from iontrace.identity.transfer.witnesses import IDENTIFIED_ODDS, charge_state_evidence, protein_evidence

_OF_WITNESSES = ("charges_at_apex", "charges_near", "charges_elsewhere", "protein_agreement")
#: What the discriminant of peaks sees. A stored one knows them by place, so new ones go last.
SCORE_FEATURES = (
    *("time", "mass", "weighted_mass", "second_mass_error", "mobility_shift", "misfit", "extra_misfit", "lower_share"),
    *("coelution", "n_scans", "n_pairs", "width_change", "intensity_change", "intensity", "n_donors", "dissent"),
    *("distance", "guess"),
    *_OF_WITNESSES,
)
_LEAST_FOR_LOAD = 20
#: The usual errors of a true peak: in mass as a share of the tolerance, and in intensity in log2.
_MASS_SCALE, _FORMAT_2_MASS_SCALE = 0.12, 0.2
_CHANGE_SCALE = 1.5


def add_score_features(
    candidates: pl.DataFrame, sought: pl.DataFrame, identified: pl.DataFrame | None, fit: RunFit
) -> pl.DataFrame:
    """Add the ``SCORE_FEATURES``, of which the ``guess`` is a fixed estimate of the log odds.

    ``sought`` has the donors of the ions that were sought, and ``identified`` those of the run's identified peaks, with
    their ``area`` and ``offset_seconds``. Both have the ``peptide`` and ``protein`` numbers, and ``is_decoy``. Without
    ``identified``, the features are those that a model of store format 2 knows.
    """
    width = fit.calibration.width_seconds
    against_donors = {
        "offset": pl.col("offset_seconds") / width,
        "intensity_change": pl.col("area").log(2) - pl.col("log2_area"),
    }
    rows = candidates.join(sought, on="ion", suffix="_donor", maintain_order="left").with_columns(
        time=pl.col("time_error").abs(),
        mass=pl.col("mass_error_ppm").abs() / fit.calibration.tolerance_ppm,
        mobility_shift=pl.col("mobility_error").abs(),
        misfit=(1.001 - pl.col("envelope_cosine")).log(),
        extra_misfit=(1.001 - pl.col("envelope_cosine")).log() - pl.col("misfit"),
        width_change=(pl.col("width_seconds") / width).log(2) - pl.col("log2_width"),
        **against_donors,
    )
    # The load comes from the clear candidates, since a run may have no identification to tell it.
    is_clear = ~pl.col("at_decoy_time") & (pl.col("time") < 2) & (pl.col("coelution") > 0.7) & (pl.col("misfit") < -3)
    clear_changes = rows.select(pl.col("intensity_change").filter(is_clear)).to_series().to_numpy()
    load = np.median(clear_changes) if clear_changes.size >= _LEAST_FOR_LOAD else fit.log2_load
    rows = rows.with_columns(
        intensity_change=pl.col("intensity_change") - load,
        intensity=pl.col("area").log(2) - load,
        weighted_mass=pl.col("mass") * pl.col("n_scans").sqrt(),
    )
    if identified is None:
        guess = _guess_by_peak(_FORMAT_2_MASS_SCALE) - _cost("intensity_change", _CHANGE_SCALE)
        rows = rows.with_columns(guess=guess, **dict.fromkeys(_OF_WITNESSES, 0))
    else:
        identified = identified.with_columns(**against_donors)
        rows = _with_witnesses(rows, identified.with_columns(pl.col("intensity_change") - load))
    return rows.select(*candidates.drop(SCORE_FEATURES, strict=False).columns, pl.col(SCORE_FEATURES).cast(pl.Float32))


def _with_witnesses(rows: pl.DataFrame, identified: pl.DataFrame) -> pl.DataFrame:
    """The protein's change is told by shape alone, so that a large one counts in full. Then intensity counts too."""
    identified = identified.select(
        "ion", "peptide", "protein", "is_decoy", "offset", "intensity_change", draw=0, odds=IDENTIFIED_ODDS
    )
    rows = rows.with_columns(odds=_guess_by_peak(_MASS_SCALE).exp())
    rows = rows.with_columns(**protein_evidence(rows, identified))
    rows = rows.with_columns(odds=pl.col("odds") / _cost("intensity_change", _CHANGE_SCALE).exp())
    rows = rows.with_columns(**charge_state_evidence(rows, identified))
    by_charges = pl.col("charges_near").clip(0, 1) - pl.col("charges_elsewhere").clip(0, 1)
    return rows.with_columns(guess=pl.col("odds").log() + 2 * by_charges)


def _guess_by_peak(mass_scale: float) -> pl.Expr:
    errors = _cost("time", 1.2) + _cost("mass", mass_scale) + _cost("mobility_shift", 0.25)
    shape = (
        2 * pl.col("coelution")
        + 1.5 * pl.col("n_pairs").clip(0, 1)
        - pl.col("misfit").clip(-5)
        - 4 * pl.col("lower_share")
    )
    return shape - errors - 1.5


def _cost(name: str, scale: float) -> pl.Expr:
    """Minus the log density of Student's t with four degrees of freedom."""
    return 2.5 * ((pl.col(name) / scale) ** 2 / 4).log1p()
