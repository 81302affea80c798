"""What is valid but would be ignored is said, by `sobol check` and in the results."""

import json
import os

import pytest

from sobol_flows import Study
from sobol_flows.session.opening import study_models
from sobol_flows.study.warnings import study_warnings
from tests.projects import INPUTS


def warnings_of(project, **sections):
    study = Study(path=project.folder / "study.toml", **sections)
    return study_warnings(study, study_models(study)[0])


def with_constant(project, text):
    return warnings_of(project, inputs={"ratio": [1, 30], "Coss": 1e-9, "lambda": 2, "Cs": text})


@pytest.mark.parametrize(
    "text",
    [
        *("ratio * Coss", "ratio/Coss", "-ratio", "2*3.5", "1/3", "10^-3", "2*pi", "1.5D3*ratio"),
        *("np.sqrt(ratio)", "max(ratio, 2)", "lambda / 2", "{ratio} * 2", "=ratio**2", "ratio*Cos"),
    ],
)
def test_text_that_is_arithmetic(project, text):
    (warning,) = with_constant(project, text)
    assert f"'Cs' is the text \"{text}\"" in warning


@pytest.mark.parametrize(
    "text",
    [
        *("steel", "k-epsilon", "ratio", "data/ratio", "ratio-based", "ratio/mesh.inp", "m/s"),
        *("2024-01-31", "1/31/2024", "10-20", "1.2.3", "100-year", "*.dat", "C++", "", "3d", "e"),
    ],
)
def test_text_that_is_text(project, text):
    assert with_constant(project, text) == []


def test_labels_that_differ_only_in_case_also_in_a_later_case(project):
    cases = {"one": {}, "two": {"inputs": {"wood": ["Oak", "ash", "oak"]}}}
    (warning,) = warnings_of(project, inputs={"wood": ["oak", "ash"]}, cases=cases)
    assert "'Oak' and 'oak' of input 'wood'" in warning


@pytest.mark.parametrize(
    ("stages", "count"),
    [
        ({}, 1),
        ({"sensitivity": {"method": "gp"}}, 1),
        ({"sweep": {"runs": 4}}, 1),
        ({"sensitivity": {"method": "cokriging"}}, 0),
    ],
)
def test_levels_need_cokriging(project, stages, count):
    found = warnings_of(project, inputs={"a": [0, 1]}, levels=[{"cost": 0.1}], **stages)
    assert ["[[levels]] is ignored" in warning for warning in found] == [True] * count


def test_large_copies_and_linked_folders(project):
    os.truncate(project.write("case/mesh", ""), 101 * 2**20)
    (project.folder / "case/tables").symlink_to(project.write("tables/steam", "1").parent)
    model = {"command": ["true"], "dakota": ["y"], "files": ["case"]}
    link, size = warnings_of(project, inputs={"a": [0, 1]}, model=model)
    assert link.startswith("case/tables is a link")
    assert "101 MB" in size


def test_check_shows_a_default_left_in_the_deck(project):
    project.write("deck.tpl", "{a} {b}\ndensity = {rho = 500}\n")
    project.command_study("", model='templates = { "deck.in" = "deck.tpl" }')
    assert "deck.tpl passes {rho = 500} (line 2) to the solver" in project.ok("check", "study.toml")


def test_the_results_carry_them(project):
    project.write("study.toml", f'{INPUTS}c = "a * b"\n[[levels]]\ncost = 0.1\n')
    project.ok("ask", "study.toml", "todo.csv")
    warnings = " ".join(json.loads(project.ok("status", "study.toml", "--json"))["warnings"])
    assert "[[levels]] is ignored" in warnings
    assert "arithmetic is not evaluated" in warnings


def test_rows_passed_over_in_a_sweep_or_the_observations(project):
    project.write("points.csv", "a,b\n0.1,0.2\n#0.3,0.4\n0.5,0.6\n")
    project.write("seen.csv", "t,y\n0,1.5\n1,1.6\n#2,9.5\n")
    sweep = '[sweep]\ndesign = "table"\ntable = "points.csv"\n'
    project.write("study.toml", f'{INPUTS}{sweep}[calibration.observations]\nfile = "seen.csv"\n')
    project.ok("ask", "study.toml", "todo.csv")
    for said in (project.ok("check", "study.toml"), project.ok("status", "study.toml", "--json")):
        assert "In points.csv, line 3 was passed over" in said
        assert "In seen.csv, line 4 was passed over" in said


def test_check_says_what_does_not_fit_a_jobs_walltime(project):
    compute = '[sweep]\n[compute]\ncluster = "slurm"\nranks = 2\n'
    project.command_study(compute, "sleep 0.2", model="timeout = 7200")
    said = project.ok("check", "study.toml")
    assert "2 cores as 2 tasks on 1 node, 2.0 GB of memory and 30 min (the default" in said
    assert "model.timeout of" in said
    assert "nominal run's" not in said
    project.edit("ranks = 2", "walltime = 0.1")
    assert "nominal run's 1 s does not fit" in project.ok("check", "study.toml")
