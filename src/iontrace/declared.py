"""How a setting is declared. Its flag, TOML key, help, checks and cache keys all follow from the one declaration.

Imports nothing numerical.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import field, fields
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin

from iontrace.errors import InputError, listing

#: In the place of a step, for a setting that no cached work depends on.
ALWAYS_REDONE = "always redone"


class Declared(NamedTuple):
    #: The field's name, and that of the Python argument. The flag and the TOML key are spelled like the latter.
    name: str
    keyword: str
    annotation: Any
    default: Any
    meaning: str
    steps: tuple[str, ...]
    default_means: str
    metavar: str | None
    within: tuple[float, float] | None
    group: str | None
    has_flag: bool

    @property
    def flag(self) -> str:
        return f"--{self.keyword.replace('_', '-')}"

    @property
    def kinds(self) -> list[Any]:
        """The types that it may have, other than None."""
        is_union = get_origin(self.annotation) in (Union, UnionType)
        return [kind for kind in (get_args(self.annotation) if is_union else [self.annotation]) if kind is not NoneType]

    @property
    def choices(self) -> tuple[str, ...]:
        """Empty unless it must be one of some words."""
        first, *others = self.kinds
        return get_args(first) if get_origin(first) is Literal and not others else ()

    @property
    def is_list(self) -> bool:
        return get_origin(self.kinds[0]) in (Sequence, tuple)


def setting(
    default: Any,
    meaning: str,
    *,
    step: str | tuple[str, ...] = (),
    default_means: str = "",
    metavar: str | None = None,
    within: tuple[float, float] | None = None,
    group: str | None = None,
    keyword: str = "",
    has_flag: bool = True,
) -> Any:
    """Declare a field of a class of settings. Its annotation gives its type and its choices.

    ``meaning`` is its help. ``step`` names the first resumable step whose values depend on it; later steps depend on
    that one. ``default_means`` is shown in the place of the default. A number must lie ``within`` these limits, and so
    must each number of a list. ``group`` is the heading that the help lists it under.
    """
    declared = {
        "keyword": keyword,
        "meaning": meaning,
        "steps": (step,) if isinstance(step, str) else step,
        "default_means": default_means,
        "metavar": metavar,
        "within": within,
        "group": group,
        "has_flag": has_flag,
    }
    return field(default=default, metadata=declared)


def declarations(settings: Any) -> Iterator[Declared]:
    """Of a class of settings, or of one of its instances."""
    for entry in fields(settings):
        metadata = {**entry.metadata, "keyword": entry.metadata["keyword"] or entry.name}
        yield Declared(name=entry.name, annotation=entry.type, default=entry.default, **metadata)


def settings_of_step(settings: Any, step: str) -> dict[str, Any]:
    """The values that a step depends on, by the names that a user knows."""
    return {
        declared.keyword: getattr(settings, declared.name)
        for declared in declarations(settings)
        if step in declared.steps
    }


def as_texts(given: str | Iterable[str]) -> tuple[str, ...]:
    """For a setting that is a list, which Python also takes as one text."""
    return (given,) if isinstance(given, str) else tuple(given)


def check_choice(setting: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{setting} is {value!r}. Choose one of {listing(choices, most=20)}.")


def check_range(setting: str, value: float, least: float, most: float = float("inf")) -> None:
    if not least <= value <= most:
        allowed = f"at least {least:g}" if most == float("inf") else f"from {least:g} to {most:g}"
        raise InputError(f"{setting} is {value:g}. It must be {allowed}.")


def check_declared(settings: Any) -> None:
    """Hold each setting to the choices and limits that it is declared with."""
    for declared in declarations(settings):
        value = getattr(settings, declared.name)
        if value is None and declared.default is None:
            continue
        if declared.choices:
            check_choice(declared.keyword, value, declared.choices)
        if declared.within:
            for number in value if declared.is_list else [value]:
                check_range(f"{declared.keyword} ({declared.flag})", number, *declared.within)
