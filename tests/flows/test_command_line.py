"""The words of the command line, before any command does its work."""

import pytest
from typer.main import get_group

from sobol_flows.commands.app import app
from sobol_flows.commands.spelling import spelt_out


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("", "command"),
        ("walk", "walk"),
        ("run", "STUDY"),
        ("run study.toml --fast", "--fast"),
        ("run study.toml --workers many", "--workers"),
        ("ask study.toml runs.csv --dir --json", "'--dir' requires"),
        ("run study.toml --di -h", "'--dir' requires"),
        ("analyze runs.csv --re out.txt", "No such option: --re"),
        ("serve study.toml", "--cron"),
        ("analyze runs.csv --missing none", "--missing"),
        ("analyze runs.csv --study a.toml --parameters b.txt", "--parameters"),
    ],
)
def test_a_misuse_is_named_and_exits_2(project, words, named):
    result = project.sobol(*words.split())
    assert (result.code, result.out) == (2, "")
    assert named in result.err


@pytest.mark.parametrize(
    ("words", "shown"), [("-h", "analyze"), ("run -h", "--workers"), ("--version", "sobol-flows")]
)
def test_help_and_version_exit_0(project, words, shown):
    assert shown in project.ok(*words.split())


@pytest.mark.parametrize(
    ("words", "spelt"),
    [
        ("--vers", "--version"),
        ("run s.toml --work=2 --js", "run s.toml --workers=2 --json"),
        ("analyze t.csv --output y --mis -1", "analyze t.csv --outputs y --missing -1"),
        ("analyze --input a -- --out", "analyze --inputs a -- --out"),
    ],
)
def test_the_start_of_an_option_is_enough(words, spelt):
    assert spelt_out(words.split(), get_group(app)) == spelt.split()
