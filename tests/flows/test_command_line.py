"""The words of the command line, before any command does its work."""

import pytest


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("", "command"),
        ("walk", "walk"),
        ("run", "STUDY"),
        ("run study.toml --fast", "--fast"),
        ("run study.toml --workers many", "--workers"),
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
