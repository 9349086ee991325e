"""The names of unidentified features, such as ``mz0523.2841_1234.5s/2``. They sort by m/z."""

import polars as pl


def name_features(features: pl.DataFrame) -> pl.Series:
    """From ``mz``, ``charge``, ``reference_rt_seconds`` and ``faims_volts``. Any that would be alike are numbered."""

    def with_decimals(name: str, n_decimals: int) -> pl.Expr:
        return pl.col(name).cast(pl.Float64).round(n_decimals).cast(pl.Decimal(scale=n_decimals)).cast(pl.String)

    place = pl.format("mz{}_{}s", with_decimals("mz", 4).str.zfill(9), with_decimals("reference_rt_seconds", 1))
    volts = pl.col("faims_volts").cast(pl.Float32).fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    parts = features.select(place=place, ending=pl.format("/{}", "charge") + ("@" + volts + "V").fill_null(""))
    n_before = pl.int_range(pl.len()).over("place", "ending")
    number = pl.when(n_before > 0).then(pl.format("_{}", n_before + 1)).otherwise(pl.lit(""))
    return parts.select(name=pl.col("place") + number + pl.col("ending")).to_series()
