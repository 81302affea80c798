"""What running again costs, after each kind of change."""

import pytest

import sobol_core
from sobol_flows import open_campaign
from tests.projects import Project, answers

REPLICATED = '[sensitivity]\nmethod = "replicated"\ntolerance = 0.1\n'
SWEEP = "[sweep]\nruns = 6\n"


def test_a_campaign_gives_what_the_in_memory_loop_gives(project):
    project.python_study(REPLICATED)
    results = project.run()
    expected = sobol_core.estimate(
        lambda x: 3 * x["a"] + x["b"] ** 2,
        {"a": (0, 1), "b": (-1, 1)},
        method="replicated",
        tolerance=0.1,
    )
    assert results["sensitivity"]["indices"] == expected.summary["indices"]
    made = len(project.calls())
    assert results["runs"] == {"total": made, "new": made, "failed": 0}
    assert results["sensitivity"]["runs"] == made <= expected.runs
    assert open_campaign(project.campaign).results == results


def test_a_finished_study_makes_no_run_and_a_tighter_one_only_the_added(project, tmp_path):
    project.python_study(REPLICATED)
    first, again = project.run(), project.run()
    assert again["runs"]["new"] == 0
    assert answers(again) == answers(first)

    project.edit("0.1", "0.03")
    tighter = project.run()
    assert tighter["runs"]["new"] == tighter["runs"]["total"] - first["runs"]["total"] > 0
    assert len(project.calls()) == len(set(project.calls())) == tighter["runs"]["total"]
    direct = Project(tmp_path / "direct")
    direct.python_study(REPLICATED.replace("0.1", "0.03"))
    assert answers(direct.run()) == answers(tighter)


def test_a_new_seed_is_a_new_analysis_and_the_old_one_stays(project):
    project.python_study(SWEEP)
    first = project.run()
    project.edit("[model]", "seed = 1\n[model]")
    assert project.run()["runs"] == {"total": 12, "new": 6, "failed": 0}
    project.edit("seed = 1", "seed = 0")
    back = project.run()
    assert (back["runs"]["new"], back["sweep"]) == (0, first["sweep"])


def test_another_surrogate_method_reuses_the_runs(project):
    project.python_study('[sensitivity]\nmethod = "auto"\ntolerance = 0\nmax_runs = 40\n')
    project.run()
    project.edit("auto", "pce")
    assert project.run()["runs"] == {"total": 40, "new": 0, "failed": 0}


def test_a_changed_model_is_refused_then_kept_or_restarted(project):
    project.python_study(SWEEP, "import helper\nreturn helper.SCALE * x['a']")
    project.write("helper.py", "SCALE = 1\n")
    first = project.run()

    project.write("helper.py", "SCALE = 2\n")
    message = project.refusal()
    assert all(word in message for word in ("study.toml", "helper.py", '"keep"', '"restart"'))
    assert len(project.calls()) == 6

    project.edit("[model]", '[model]\non_change = "restart"')
    restarted = project.run()
    assert restarted["runs"] == {"total": 12, "new": 6, "failed": 0}
    mean = first["sweep"]["statistics"][0]["mean"]
    assert restarted["sweep"]["statistics"][0]["mean"] == pytest.approx(2 * mean)

    project.write("helper.py", "SCALE = 2  # Only a comment is new.\n")
    project.edit("restart", "keep")
    assert project.run()["runs"]["new"] == 0

    project.write("helper.py", "SCALE = 1\n")
    project.edit("keep", "refuse")
    assert project.run()["sweep"] == first["sweep"]


def test_a_moved_study_is_the_same_study(project, tmp_path):
    project.command_study(SWEEP)
    project.run()
    moved = Project(project.folder.rename(tmp_path / "moved elsewhere"))
    assert moved.run()["runs"]["new"] == 0


def test_integers_and_categories_keep_their_types_and_share_identical_runs(project):
    project.python_study(
        'n = { dist = "integer", low = 1, high = 3 }\nkind = ["oak", "steel"]\n' + REPLICATED,
        "assert type(x['n']) is int\nreturn x['n'] * {'oak': 1, 'steel': 3}[x['kind']]",
    )
    project.edit("a = { low = 0, high = 1 }\nb = { low = -1, high = 1 }", "a = 0\nb = 0")
    results = project.run()
    assert results["runs"] == {"total": 6, "new": 6, "failed": 0}
    assert len(project.calls()) == 6
    assert results["sensitivity"]["status"] == "converged"


def test_new_observations_start_a_new_calibration_from_the_stored_runs(project):
    project.python_study(
        '[sensitivity]\nmax_runs = 64\n[calibration]\nobservations = "seen.csv"\nmax_runs = 12\n'
    )
    project.write("seen.csv", "y\n1.5\n")
    first = project.run()
    project.write("seen.csv", "y\n2.5\n")
    second = project.run()
    assert second["sensitivity"]["runs"] == first["sensitivity"]["runs"]
    assert second["calibration"]["reused"] > first["calibration"]["reused"]
    assert second["calibration"]["best"]["outputs"]["y"] == pytest.approx(2.5, abs=0.05)
    assert len(project.calls()) == len(set(project.calls()))
    assert answers(project.run()) == answers(second)


def test_a_call_stops_at_its_wall_time_and_the_next_goes_on(project, tmp_path):
    project.python_study('[sweep]\nruns = 4\n[compute]\nmax_time = "0.01s"\n')
    first = project.run()
    assert (first["status"], first["runs"]["total"]) == ("running", 2)
    assert (first["sweep"]["stopped_by"], first["sweep"]["doubts"]) == ("time", [])
    second = project.run()
    assert (second["status"], second["runs"]["new"], len(project.calls())) == ("budget", 2, 4)
    assert second["sweep"]["stopped_by"] == "budget"


def test_a_smaller_budget_withdraws_an_unfinished_block(project):
    project.python_study('[sweep]\nruns = 50\n[compute]\nmax_time = "0.01s"\n')
    project.run()
    project.edit('runs = 50\n[compute]\nmax_time = "0.01s"', "runs = 5")
    assert project.run()["sweep"]["runs"] == 5
    assert len(project.calls()) <= 7


def test_each_case_is_an_analysis_of_its_own(project):
    project.python_study(
        "gain = 1\n[sweep]\nruns = 4\n[cases.low]\n[cases.high]\ninputs.gain = 10\n",
        "return x['gain'] * x['a']",
    )
    cases = project.run()["cases"]
    low, high = (cases[name]["sweep"]["statistics"][0]["mean"] for name in ("low", "high"))
    assert high == pytest.approx(10 * low)
