"""Runs that fail, and the commands that mend them."""

import json
from collections import Counter

import pytest

from sobol_flows import open_campaign

SWEEP = "[sweep]\nruns = 16\n"
EVERY_FAILURE = """\
import os, signal
print("starting at", x["a"])
kind = int(16 * x["a"])
if kind == 0:
    raise ValueError("the mesh is inverted")
if kind == 1:
    os.kill(os.getpid(), signal.SIGSEGV)
if kind == 2:
    time.sleep(600)
if kind == 3:
    raise SystemExit(3)
if kind == 4:
    os.kill(os.getppid(), signal.SIGKILL)
    time.sleep(600)
odd = {5: None, 6: {"y": float("nan"), "s": [1, 2]}, 7: {"s": [1, 2]}, 8: {"y": 1, "s": [1]}}
return odd.get(kind, {"y": x["a"], "s": [1, 2]})
"""


def test_each_kind_of_failure_is_stored_with_its_error_and_blames_no_other_run(project):
    project.python_study(SWEEP, EVERY_FAILURE, model="timeout = 4")
    results = project.run()
    table = open_campaign(project.campaign).table().sort_values("a")
    expected = ["ValueError: the mesh is inverted", "signal 11", "timed out", "SystemExit"]
    expected += ["timed out", "returned None", "not finite", "'y' is missing", "has 1 values"]
    for error, part in zip(table["error"], expected, strict=False):
        assert part in error
    assert list(table["status"]) == ["failed"] * 9 + ["ok"] * 7
    assert "9 of 16 runs failed" in results["warnings"][0]
    assert "in 2 of the runs: timed out" in results["warnings"][1]
    (log,) = project.query("SELECT log FROM runs WHERE error LIKE '%inverted'")[0]
    assert "starting at" in log
    assert "model.py" in log
    # The crash gets three tries. Each failure is the first of its kind, and so is checked once.
    checks = Counter(project.query("SELECT run FROM setbacks WHERE cause = 'repeat'"))
    assert set(checks.values()) == {1}
    assert len(project.calls()) == 16 + len(project.query("SELECT * FROM setbacks"))
    assert len(project.calls()) <= 16 + 2 + 9 + 3
    project.assert_nothing_is_left()


def test_one_bad_point_in_a_vectorized_call_fails_alone(project):
    project.write(
        "model.py",
        """
        import numpy as np
        def simulate(x):
            if (x["a"] > 1 - 1 / 256).any():
                raise ValueError("too large")
            return np.where(x["a"] < 1 / 256, np.nan, x["a"])
        """,
    )
    project.write(
        "study.toml",
        '[model]\npython = "model.py:simulate"\nvectorized = true\n'
        "[inputs]\na = [0, 1]\n[sweep]\nruns = 256\n",
    )
    assert project.run()["runs"] == {"total": 256, "new": 256, "failed": 2}


def test_when_the_first_runs_all_fail_it_stops_at_once_and_a_fix_needs_no_flag(project):
    project.command_study(
        "[sweep]\nruns = 50\n", 'test -e "$3/licence" || { echo no seat; exit 4; }'
    )
    result = project.sobol("run", "study.toml", "--workers", 2, "--json")
    assert result.code == 1
    assert "exited with code 4" in result.err
    assert "no seat" in result.err
    assert json.loads(result.out)["sweep"]["status"] == "failed"
    assert len(project.calls()) == 8

    project.write("licence", "")
    assert project.run()["runs"] == {"total": 50, "new": 50, "failed": 0}


def test_a_function_gets_its_retries_too(project):
    flaky = """\
if not (seen := pathlib.Path(str(x["a"]))).exists():
    seen.touch()
    raise OSError("no licence")
return 1"""
    project.python_study(SWEEP, flaky, model="retries = 1")
    assert project.run()["runs"] == {"total": 16, "new": 16, "failed": 0}
    assert len(project.calls()) == 32


def test_retry_makes_only_the_failed_runs_again(project):
    project.command_study(
        SWEEP, 'case $1 in 0.[01]*) test -e "$3/fixed" || exit 1;; esac', 'keep_folders = "failed"'
    )
    failed = project.run()["runs"]["failed"]
    kept = {folder.name.partition("-")[0] for folder in (project.campaign / "runs").iterdir()}
    assert failed == len(kept) > 0
    starts = len(project.calls())
    assert starts == 16 + len(project.query("SELECT * FROM setbacks")) <= 16 + 4
    assert project.run()["runs"]["new"] == 0
    project.write("fixed", "")
    results = project.run(command="retry")
    assert results["runs"] == {"total": 16, "new": failed, "failed": 0}
    assert results["sweep"]["statistics"][0]["count"] == 16
    assert len(project.calls()) == starts + failed


def test_a_wrong_reader_is_mended_from_the_kept_folders_without_a_run(project):
    project.command_study(SWEEP)
    project.edit("'y = ", "'z = ")
    assert project.run()["sweep"]["statistics"][0]["mean"] == 7

    project.edit("'z = ", "'nothing = ")
    assert "sobol reread" in project.refusal()
    assert "nothing was changed" in project.refusal("reread", "study.toml", code=1)

    project.edit("'nothing = ", "'y = ")
    assert "16 runs read again" in project.ok("reread", "study.toml")
    table = open_campaign(project.campaign).table()
    assert list(table["y"]) == pytest.approx(list(3 * table["a"] + table["b"] ** 2))
    results = project.run()
    assert results["sweep"]["statistics"][0]["mean"] == pytest.approx(table["y"].mean())
    assert (results["runs"]["new"], len(project.calls())) == (0, 16)


def test_reread_neither_trusts_nor_repeats_runs_without_a_folder_unasked(project):
    project.command_study(SWEEP, model='keep_folders = "failed"')
    project.edit("(\\S+)", "(1\\S+)")
    failed, starts = project.run()["runs"]["failed"], len(project.calls())
    project.edit("(1\\S+)", "(\\S+)")
    assert f"{16 - failed} runs have no folder left" in project.refusal("reread", "study.toml")
    project.edit("[model]", '[model]\non_change = "keep"')
    project.ok("reread", "study.toml")
    assert project.run()["runs"] == {"total": 16, "new": 0, "failed": 0}

    project.edit("outputs.y", "outputs.renamed")
    assert "the stored runs have the outputs y" in project.refusal()
    assert len(project.calls()) == starts


def test_a_reader_that_never_worked_is_mended_by_running_again(project):
    project.command_study(SWEEP)
    project.edit("'y = ", "'why = ")
    assert "nothing matches the regex" in project.refusal(code=1)
    project.edit("'why = ", "'y = ")
    assert project.run()["runs"]["failed"] == 0
    assert len(project.calls()) == 16


def test_verify_finds_a_model_that_has_drifted(project):
    project.python_study(SWEEP, "return x['a'] * float(open('gain.txt').read())")
    project.write("gain.txt", "1")
    project.run()
    assert "All 3 repeated runs agree" in project.ok("verify", "study.toml", "--runs", 3)
    project.write("gain.txt", "1.001")
    assert "drifted: 5 of 5" in project.refusal("verify", "study.toml", code=1)
    assert project.query("SELECT count(*) FROM runs") == [(16,)]


def test_editing_the_model_in_mid_campaign_stops_it_before_runs_are_mixed(project):
    project.command_study(SWEEP, 'echo "# edited" >> "$3/solver.sh"')
    assert "solver.sh changed while the campaign ran" in project.refusal()
    assert project.query("SELECT count(*) FROM runs") == [(len(project.calls()),)]
