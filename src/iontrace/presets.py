"""Each paper's workflow, as a named set of ordinary settings. A setting that is given beats the preset's."""

from dataclasses import fields
from typing import Any, get_args

from iontrace.declared import check_choice
from iontrace.settings import Preset, Settings

PRESETS: dict[Preset, dict[str, Any]] = {
    "demixq": {
        "transfer": "demixq",
        "transfer_fdr": 0.05,
        "normalize": "rt",
        "method": "farms",
        "fill_ions": "lowest",
        "impute": "lowest",
        "test": "anova",
        "correction": "none",
        "min_signal_to_noise": 1.0,
    },
    "ican": {
        "transfer": "frames",
        "normalize": "loess",
        "method": "ican",
        "impute": "constant",
        "test": "student",
        "correction": "none",
        "min_fold": 1.3,
    },
    "ionstar": {
        "transfer": "frames",
        "normalize": "quantile",
        "method": "ionstar",
        "test": "student",
        "correction": "none",
        "min_fold": 1.4,
    },
}


def resolve(
    kind: type[Settings], preset: Preset | None, defaults: dict[str, Any] | None = None, **given: Any
) -> Settings:
    """Settings of one kind: those given and not None, else the preset's, else the defaults."""
    if preset is not None:
        check_choice("preset", preset, get_args(Preset))
    names = {field.name for field in fields(kind)}  # type: ignore[arg-type]
    preset_values = PRESETS[preset] if preset else {}
    from_preset = {name: value for name, value in preset_values.items() if name in names}
    given = {name: value for name, value in given.items() if value is not None}
    if given.get("method", from_preset.get("method")) != from_preset.get("method"):
        # The fill belongs to the preset's estimator.
        from_preset.pop("fill_ions", None)
    if "null" in given:
        from_preset.pop("correction", None)
    return kind(**(defaults or {}) | from_preset | given)
