"""Ordinary mistakes: each gets one message with the file, the key and the fix."""

import pytest

from tests.projects import INPUTS, PYTHON

STUDY = '[sensitivity]\nmethod = "pce"\ntolerance = 0.05\n'
COMMAND = '[model]\ncommand = ["solver"]\n'
READ = COMMAND + "outputs.y = {}\n"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("tolerance", "tolerence", ["sensitivity.tolerence", "Did you mean 'tolerance'"]),
        ("[sensitivity]", "[sensitivty]", ["Did you mean 'sensitivity'"]),
        ('"pce"', '"pcee"', ["sensitivity.method", "Did you mean 'pce'"]),
        ('"pce"', "pce", ["line", "Put text in quotes"]),
        ('"pce"', "“pce”", ["straight quotes"]),
        ("0.05", "0,05", ["decimals with a point"]),
        ("0.05", "5", ["sensitivity.tolerance", "less than 1"]),
        ('"pce"', '"saltelli"\nmax_runs = 1', ["sensitivity.max_runs", "raise max_runs"]),
        ("0.05", '0.05\noutputs = ["z"]', ["sensitivity.outputs", "no output 'z'"]),
        ("low = 0, high = 1", "low = 1, high = 0", ["inputs.a"]),
        ("low = 0, high = 1", "min = 0, max = 1", ["inputs.a.min", "Did you mean 'low'"]),
        ("low = 0, high = 1", 'dist = "normal", mean = 0', ["inputs.a.sd", "required"]),
        ("b = {", "a = {", ["given twice"]),
        (INPUTS, "", ["inputs", "required"]),
        ("model.py:simulate", "model.py", ["model.python", "model.py:simulate"]),
        ("model.py:", "modle.py:", ["model.python", "Did you mean 'model.py'"]),
        (":simulate", ":simulat", ["model.python", "Did you mean 'simulate'"]),
        (PYTHON, '[model]\ncommand = "solver deck.inp"\n', ["model.command", "list of arguments"]),
        (PYTHON, COMMAND, ["model.outputs", "regex"]),
        (PYTHON, READ, ["model.command", "PATH"]),
        (PYTHON, COMMAND + 'outputs.y = { regex = "y = (\\S+)" }\n', ["single quotes"]),
        (PYTHON, COMMAND + "outputs.y = { regex = '(' }\n", ["model.outputs.y.regex"]),
        (PYTHON, READ + 'files = ["mesh.inp"]\n', ["model.files", "no file"]),
        (PYTHON, READ + 'templates = { "../x" = "model.py" }\n', ["inside the attempt's folder"]),
        (PYTHON, READ.replace('"solver"', '"solver", "{aa}"'), ["model.command", "'a'"]),
        (STUDY, '[calibration]\nminimize = "misfit"\n', ["calibration", "no output 'misfit'"]),
        (STUDY, '[compute]\nmax_time = "tonight"\n', ["compute.max_time", "7h 30m"]),
        (STUDY, '[groups]\ninputs = ["a", "b"]\n', ["[[groups]]"]),
        ("tolerance = 0.05", "seed = 3", ["sensitivity.seed", "above the study's first"]),
        (PYTHON, READ.replace('"solver"', '"solver", ">", "out"'), ["no shell", '"sh", "-c"']),
        (STUDY, "[compute]\nworkers = 0\n", ["compute.workers"]),
        (STUDY, "[cases.wet]\ninputs.a = { low = 2 }\n", ["cases.wet.inputs.a"]),
        (STUDY, "[cases.wet]\nseed = 1\n", ["cases.wet.seed", "cannot change"]),
    ],
)
def test_check_explains(project, old, new, words):
    project.python_study(STUDY)
    project.edit(old, new)
    message = project.refusal("check", "study.toml")
    assert [word for word in ["study.toml", *words] if word not in message] == []
    assert message.count("\n") == 1
    assert not project.campaign.exists()


def test_check_shows_quantiles_and_what_the_nominal_run_gave(project):
    project.python_study('c = { dist = "lognormal", mean = 10, sd = 1 }\n')
    shown = project.ok("check", "study.toml")
    assert "y = 1.5\n" in shown
    assert "8.445" in shown
    assert len(project.calls()) == 1


def test_check_warns_of_what_is_valid_but_seldom_meant(project):
    project.command_study('forgotten = ["0", "1"]\nseed = 3\n')
    shown = project.ok("check", "study.toml")
    assert all(part in shown for part in ("uses forgotten", "its quotes", "`seed` stands under"))


def test_a_function_that_indexes_by_position_is_told_what_it_gets(project):
    project.python_study("", "return x[0]")
    assert "one mapping: x['a'], x['b']" in project.refusal("check", "study.toml", code=1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows_reads_like_a_clean_one(project, encoding):
    study = project.python_study('"débit" = [1, 2]  # m³/s\n')
    clean = project.ok("check", "study.toml").partition("It took")[0]
    study.write_bytes(study.read_text().replace("\n", "\r\n").encode(encoding))
    assert project.ok("check", "study.toml").partition("It took")[0] == clean


def test_a_wrong_output_name_costs_one_round_of_runs_and_not_a_stage(project):
    project.python_study('[sensitivity]\nmax_runs = 200\n[calibration]\nminimize = "misfit"\n')
    assert "no output 'misfit'" in project.refusal()
    assert len(project.calls()) <= 64


def test_init_writes_over_nothing(project):
    project.ok("init")
    assert "exists" in project.refusal("init")
    assert "Did you mean 'tank'" in project.refusal("init", "tnak")
    assert "no campaign is here" in project.refusal("status", ".")
