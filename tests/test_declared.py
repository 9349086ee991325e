"""A setting is declared once, and all else follows."""

import inspect
import json
from dataclasses import dataclass
from typing import Literal

import pytest

import iontrace as it
from iontrace.cli.declared_options import add_settings
from iontrace.cli.parser import _Parser
from iontrace.declared import ALWAYS_REDONE, declarations, setting, settings_of_step
from iontrace.search_settings import SearchSettings
from iontrace.settings import (
    CompareSettings,
    QuantSettings,
    RunSettings,
    SimulationSettings,
    SplitSettings,
    TableSettings,
    check_declared,
)
from iontrace.simulate.cohort import simulate_cohort


@dataclass(frozen=True)
class Example:
    reach: float = setting(2.5, "how far to look", step="looking", metavar="S", within=(1, 9), keyword="seconds")
    side: Literal["left", "right"] | None = setting(None, "where", default_means="both", step=("looking", "judging"))
    charges: tuple[int, ...] = setting((2, 3), "of ions", metavar="Z", within=(1, 5))
    hidden: int = setting(1, "not for users", has_flag=False)


def test_flags_and_help_follow_from_a_declaration():
    parser = _Parser()
    add_settings(parser, Example)
    given = parser.parse_args(["--seconds", "4", "--side", "left", "--charges", "1", "4"])
    assert vars(given) == {"seconds": 4.0, "side": "left", "charges": [1, 4]}
    text = " ".join(parser.format_help().split())
    assert "--seconds S how far to look (default: 2.5)" in text
    assert "{left,right} where (default: both)" in text
    assert "hidden" not in text


def test_checks_and_cache_keys_follow_too():
    check_declared(Example())
    for wrong, message in ({"reach": 10}, "--seconds"), ({"side": "up"}, "'left'"), ({"charges": (2, 6)}, "1 to 5"):
        with pytest.raises(it.InputError, match=message):
            check_declared(Example(**wrong))
    assert settings_of_step(Example(side="left"), "looking") == {"seconds": 2.5, "side": "left"}
    assert settings_of_step(Example(), "judging") == {"side": None}


@pytest.mark.parametrize(
    ("function", "kinds"),
    [
        (it.run, [RunSettings, SearchSettings, QuantSettings]),
        (it.search, [SearchSettings]),
        (it.lfq, [TableSettings, QuantSettings]),
        (it.compare, [CompareSettings]),
        (it.split_chimeras, [SplitSettings]),
    ],
)
def test_each_flag_is_an_argument_of_the_commands_function_that_is_passed_on(function, kinds):
    arguments, body = inspect.signature(function).parameters, inspect.getsource(function).rpartition('"""')[2]
    for declared in (declared for kind in kinds for declared in declarations(kind) if declared.has_flag):
        assert arguments[declared.keyword].default in (declared.default, None)
        assert declared.keyword in body


def test_each_setting_is_in_the_cache_key_of_a_step_that_a_job_makes(tmp_path):
    simulate_cohort(tmp_path, SimulationSettings(peptides=200, conditions=1, replicates=2, fractions=2))
    it.run(tmp_path / "runs", ids=tmp_path / "psms.tsv", design=tmp_path / "design.tsv", out=tmp_path / "out")
    keys = {
        path.parent.name.partition("-")[0].split()[0]: json.loads(path.read_text())
        for path in (tmp_path / "out/store.zarr/steps").glob("*/depends.json")
    }
    for declared in (*declarations(RunSettings), *declarations(QuantSettings)):
        assert declared.steps, f"{declared.name} names no step"
        for step in set(declared.steps) - {ALWAYS_REDONE}:
            assert declared.keyword in keys[step]
