"""Every released name, path, flag, key and result field is still there."""

import inspect
import re
import tomllib
from pathlib import Path
from pkgutil import resolve_name

import pytest

import sobol_core
from sobol_flows import open_campaign
from sobol_flows.cli import main

TESTS = Path(__file__).parent
RELEASED = tomllib.loads((TESTS / "released.toml").read_text())


@pytest.mark.parametrize(("name", "parameters"), RELEASED["python"].items())
def test_a_name_imports_and_takes_its_parameters(name, parameters):
    found = resolve_name(":".join(name.rsplit(".", 1)))
    assert callable(found)
    if released := parameters.split():
        present = inspect.signature(getattr(found, "fn", found)).parameters
        assert [parameter for parameter in present if parameter in released] == released


@pytest.mark.parametrize(("command", "flags"), RELEASED["flags"].items())
def test_a_command_takes_its_flags(command, flags, capsys):
    with pytest.raises(SystemExit) as end:
        raise SystemExit(main([command, "--help"]))
    assert end.value.code == 0
    assert set(flags.split()) <= set(re.findall(r"--[a-z]+", capsys.readouterr().out))


@pytest.mark.parametrize(("heading", "keys"), RELEASED["keys"].items())
def test_a_section_takes_its_keys(heading, keys):
    """The reference is generated from the settings, and another test keeps it current."""
    reference = (TESTS.parent / "docs" / "reference.md").read_text()
    table = reference.split(f"# {heading}\n")[1].split("\n#")[0]
    assert set(keys.split()) <= set(re.findall(r"(?m)^\| `(\w+)`", table))


def test_results_have_their_fields():
    def model(x):
        return (x["a"] - 0.3) ** 2

    estimated = sobol_core.estimate(model, {"a": (0, 1), "b": (0, 1)}, max_runs=32)
    minimised = sobol_core.minimize(model, {"a": (0, 1)}, max_runs=8)
    campaign = open_campaign(TESTS / "flows" / "campaigns" / "format-1" / "stored")
    fields = (
        (estimated, "indices method runs_needed details summary surrogate"),
        (minimised, "inputs objective selected fixed ranges summary"),
        (campaign, "results indices folder table surrogate"),
    )
    for result, own in fields:
        for field in (*own.split(), "runs", "status", "warnings", "plot", "figures"):
            assert hasattr(result, field), field
    assert all(type(d) is dict for d in (estimated.summary, minimised.summary, campaign.results))
