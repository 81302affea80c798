"""Edits that keep paid-for runs, and runs that are adopted."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.projects import Project, answers

WIDE = "[inputs]\na = [0, 1]\nb = [0, 1]\nk = 0.5\n"
SCREEN = '[sensitivity]\nmethod = "pce"\ntolerance = 0\nmax_runs = {}\n'
SEARCH = '[calibration]\nminimize = "y"\ntolerance = 0\nmax_runs = {}\nbatch = 4\n'


def model(table):
    return 9 * (table["a"] - 0.3) ** 2 + (table["b"] - 0.6) ** 2 / 50 + table.get("k", 0.5)


def run_by_hand(project, rounds=99):
    """Makes the runs that the study asks for, and returns how many they were."""
    made, todo = 0, project.folder / "todo.csv"
    for _ in range(rounds):
        todo.unlink(missing_ok=True)
        project.ok("ask", "study.toml", todo)
        if (table := pd.read_csv(todo)).empty:
            break
        table.assign(y=model(table)).to_csv(todo, index=False)
        project.ok("tell", "study.toml", todo)
        made += len(table)
    return made


def results(project):
    return json.loads(project.ok("status", "study.toml", "--json"))


def elsewhere(project, rows=20, **changes):
    table = pd.DataFrame(np.random.default_rng(0).random((rows, 2)), columns=["a", "b"])
    table = table.assign(y=model(table)).assign(**changes)
    table.to_csv(project.folder / "old.csv", index=False)
    return table


def test_narrowing_a_range_by_a_tenth_takes_few_runs_and_survives_a_kill(project, tmp_path):
    calm = Project(tmp_path / "calm")
    for each in (calm, project):
        each.python_study(SCREEN.format(128))
        each.run()
        each.edit("low = 0, high = 1", "low = 0, high = 0.9")
    assert "The sensitivity will reuse 11" in calm.ok("check", "study.toml")
    expected = calm.run()
    assert expected["sensitivity"]["runs"] == 128
    assert 128 - expected["sensitivity"]["reused"] <= expected["runs"]["new"] <= 32
    first = expected["sensitivity"]["indices"][0]
    exact = 2.7**2 / 12 / (2.7**2 / 12 + 4 / 45)
    assert first["low"] <= exact <= first["high"] < first["low"] + 0.05

    driver = project.start("run", "study.toml")
    project.wait_for_calls(129, driver)
    driver.kill()
    driver.wait()
    assert answers(project.run()) == answers(expected)


def test_runs_at_a_freed_constant_train_but_do_not_test(project):
    project.write("study.toml", WIDE + SCREEN.format(32))
    run_by_hand(project)
    project.edit("k = 0.5", "k = [0, 1]")
    assert run_by_hand(project) == 32
    found = results(project)["sensitivity"]
    assert (found["runs"], found["reused"], found["training_only"]) == (32, 32, 32)
    project.edit("k = [0, 1]", "k = 0.5")
    assert run_by_hand(project) == 0
    assert "reused" not in results(project)["sensitivity"]


def test_an_added_input_needs_the_value_that_it_was(project):
    project.write("study.toml", WIDE.replace("k = 0.5\n", "") + SEARCH.format(12))
    run_by_hand(project)
    best = results(project)["calibration"]["best"]
    project.edit("b = [0, 1]", "b = [0, 1]\nk = [0.5, 1]")
    said = project.ok("check", "study.toml")
    assert "0 of 12.\n  Some lack k. Say what it `was`" in said
    project.edit("k = [0.5, 1]", "k = { low = 0.5, high = 1, was = 0.5 }")
    project.edit("max_runs = 12", "max_runs = 1")
    assert "The calibration will reuse 12 runs" in project.ok("check", "study.toml")
    assert run_by_hand(project) == 1
    assert results(project)["calibration"]["best"]["inputs"] == best["inputs"] | {"k": 0.5}


def test_an_added_constant_repeats_no_run_of_any_design(project):
    project.write("study.toml", WIDE + "[sweep]\nruns = 8")
    run_by_hand(project)
    project.edit("k = 0.5", "k = 0.5\ng = { value = 9.81, was = 9.81 }")
    assert run_by_hand(project) == 0


def test_the_stored_best_outlives_a_screening_that_fixes_its_input(project):
    project.write("study.toml", WIDE + SEARCH.format(20))
    run_by_hand(project)
    before = results(project)["calibration"]["best"]
    project.write("study.toml", WIDE.replace("a = [0,", "a = [0.1,") + SCREEN.format(32))
    project.edit("[sensitivity]", SEARCH.format(1) + "[sensitivity]")
    run_by_hand(project)
    after = results(project)["calibration"]
    assert after["fixed"] == {"b": before["inputs"]["b"]}
    assert after["best"]["objective"] <= before["objective"]

    project.edit("batch = 4", 'batch = 4\nexclude = ["b"]\nstart.b = 0.1')
    run_by_hand(project)
    assert "which the study now fixes otherwise" in " ".join(results(project)["warnings"])


def test_adopted_runs_count_once_and_begin_a_finished_stage_anew(project):
    project.write("study.toml", WIDE + SCREEN.format(32) + SEARCH.format(1))
    run_by_hand(project)
    table = elsewhere(project)
    table.loc[0], table.loc[1], table.loc[2, "y"] = (0.3, 0.6, 0.5), (7, 0.5, 1), np.inf
    table.to_csv(project.folder / "old.csv", index=False)
    said = project.sobol("adopt", "study.toml", "old.csv")
    assert "19 stored, 1 stored as failed" in said.out
    assert "1 row outside" in said.err
    assert run_by_hand(project) <= 1
    found = results(project)
    assert 0 < found["sensitivity"]["training_only"] <= 18
    assert found["calibration"]["best"]["objective"] == 0.5
    assert "20 known already" in project.ok("adopt", "study.toml", "old.csv")
    assert run_by_hand(project) == 0


def test_another_campaigns_export_is_adopted_before_any_run(project, tmp_path):
    other = Project(tmp_path / "other")
    other.write("study.toml", WIDE + "[sweep]\nruns = 16")
    run_by_hand(other)
    other.ok("export", "study.toml", project.folder / "old.xlsx")
    project.write("study.toml", WIDE + SEARCH.format(4))
    assert "16 stored.\nTaken as outputs: y." in project.ok("adopt", "study.toml", "old.xlsx")
    run_by_hand(project)
    assert results(project)["calibration"]["reused"] == 16


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a": lambda t: t.a.mask(t.index == 4)}, "column 'a': data row 5 needs a number"),
        ({"k": lambda t: t.a.mask(t.index == 4)}, "column 'k': data row 5 needs a value"),
        ({"a": 0.5, "b": 0.5}, "data row 2: run r"),
        ({"z": lambda t: t.pop("y")}, "no column 'y', which the study uses"),
    ],
)
def test_a_faulty_table_is_adopted_in_no_part(project, changes, message):
    project.write("study.toml", WIDE + SEARCH.format(4))
    elsewhere(project, **changes)
    assert message in project.refusal("adopt", "study.toml", "old.csv")
    assert results(project)["runs"]["total"] == 0


def test_check_estimates_the_disk_from_its_run(project):
    solver = '["sh", "-c", "head -c 1000000 /dev/urandom > field; echo {a}"]'
    study = f"[model]\ncommand = {solver}\noutputs.y = {{}}\n[inputs]\na = [0, 1]\n"
    project.write("study.toml", study + "[sweep]\nruns = 2000\n[compute]\nworkers = 8")
    assert "on 8 workers, and 2.0 GB of disk" in project.ok("check", "study.toml")
    project.edit("outputs.y", 'keep_folders = "none"\noutputs.y')
    assert " kB of disk" in project.ok("check", "study.toml")
    assert not (project.folder / "study.campaign").exists()


def test_editing_one_case_leaves_the_other_finished(project):
    cases = "[cases.one]\ninputs.a = [0, 0.8]\n[cases.two]\ninputs.a = [0.1, 1]\n"
    project.write("study.toml", WIDE + SEARCH.format(4) + cases)
    run_by_hand(project)
    project.edit("b = [0, 1]", "b = [0, 0.9]")
    run_by_hand(project)
    before = results(project)["cases"]["one"]
    project.edit("[0.1, 1]", "[0.2, 1]")
    assert project.ok("check", "study.toml").count("will reuse") == 1
    assert run_by_hand(project) == 4
    assert results(project)["cases"]["one"] == before
    assert "will reuse" not in project.ok("check", "study.toml")


def test_undoing_an_edit_keeps_what_was_found_meanwhile(project):
    project.write("study.toml", WIDE + SEARCH.format(4))
    run_by_hand(project)
    project.edit("a = [0, 1]", "a = [0.25, 0.35]")
    run_by_hand(project)
    best = results(project)["calibration"]["best"]["objective"]
    project.edit("a = [0.25, 0.35]", "a = [0, 1]")
    run_by_hand(project)
    assert results(project)["calibration"]["best"]["objective"] <= best
    assert run_by_hand(project) == 0


def test_a_former_value_that_no_run_needs_reopens_nothing(project):
    project.write("study.toml", WIDE + SEARCH.format(4))
    run_by_hand(project)
    project.edit("k = 0.5", "k = { value = 0.5, was = 0.5 }")
    assert run_by_hand(project) == 0


def test_runs_at_another_value_of_an_added_constant_are_no_answers(project):
    project.write("study.toml", WIDE.replace("k = 0.5\n", "") + SEARCH.format(4))
    run_by_hand(project)
    project.edit("b = [0, 1]", "b = [0, 1]\nk = { value = 100, was = 0.5 }")
    run_by_hand(project)
    assert results(project)["calibration"]["best"]["objective"] >= 100


def test_adopted_runs_that_lack_an_analysed_output_are_not_dropped_silently(project):
    project.write("study.toml", WIDE + SCREEN.format(32))
    table = elsewhere(project, z=lambda t: t.pop("y"))
    project.ok("adopt", "study.toml", "old.csv")
    run_by_hand(project)
    assert f"None of the {len(table)} stored runs" in " ".join(results(project)["warnings"])
