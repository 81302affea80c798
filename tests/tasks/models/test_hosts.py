"""Models run by a real host process, without Dask."""

import os
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.services import MARK
from sobol_core.errors import InputError
from sobol_core.loop.outputs import Layout
from sobol_tasks.models.host_handle import Host
from sobol_tasks.models.messages import Batch
from sobol_tasks.models.recipe import prepare_model
from sobol_tasks.models.settings import ModelSettings

NAME = "r0123456789abcdef"


@pytest.fixture
def run(project, monkeypatch):
    monkeypatch.setenv(MARK, str(project.folder))

    def run(values=None, **keys):
        values = values or {"P": 2.5}
        model = prepare_model(ModelSettings.parse(keys), list(values), project.folder)
        with Host(replace(model.recipe, runs_folder=str(project.folder / "runs"))) as host:
            return host.run(Batch({key: [value] for key, value in values.items()}, [NAME], [1]))[0]

    return run


def outputs(outcome):
    assert not outcome.error, outcome
    parts = Layout(outcome.lengths).split(np.frombuffer(outcome.values))
    return {name: part.tolist() for name, part in parts.items()}


def shell(script):
    return ["sh", "-c", script]


def test_every_kind_of_reader(project, run):
    project.write("deck.tpl", "load {P:.3e} {{not a field}}")
    project.write(
        "solver.sh",
        r"""
        printf 'peak = 1\npeak = 1.5D+03\r\ntiny 0.577-104\n'
        echo '{"mass": 4, "deep": {"list": [1, "2.5"]}}' > out.json
        printf '\357\273\277t;Q (m3/s)\r\n0;1,5\r\n1;2,5\r\n' > flow.csv
        cut -d' ' -f2 deck.inp > echo.txt
        """,
    )
    readers = {
        "last": {"regex": r"peak = (\S+)"},
        "first": {"regex": r"peak = (\S+)", "match": "first"},
        "all": {"regex": r"^peak = (\S+)$", "match": "all"},
        "tiny": {"regex": r"tiny (\S+)"},
        "mass": {"file": "out.json", "key": "mass"},
        "deep": {"file": "out.json", "key": "deep.list"},
        "flow": {"file": "flow.csv", "column": "q"},
        "final": {"file": "flow.csv", "column": "q", "row": -1},
        "whole": {"file": "echo.txt"},
    }
    outcome = run(command=["sh", "solver.sh"], templates={"deck.inp": "deck.tpl"}, outputs=readers)
    assert outputs(outcome) == {
        "last": 1500,
        "first": 1,
        "all": [1, 1500],
        "tiny": 0.577e-104,
        "mass": 4,
        "deep": [1, 2.5],
        "flow": [1.5, 2.5],
        "final": 2.5,
        "whole": 2.5,
    }


@pytest.mark.parametrize(
    ("script", "reader", "error"),
    [
        ("echo 'y = *******'", {"regex": r"y = (\S+)"}, "*******"),
        ("echo y = NaN", {"regex": r"y = (\S+)"}, "'y'"),
        ("true", {"file": "out.txt"}, "wrote no out.txt"),
        ("""echo '{"z": 1}'""", {"key": "y"}, "no key 'y'"),
        ("""echo '{"y": null}'""", {"key": "y"}, "'y' is missing or not finite"),
        ("echo 1; echo diverged >&2; exit 3", {}, "exited with code 3"),
        ("kill -SEGV $$", {}, "signal 11"),
    ],
)
def test_a_bad_run_is_a_failure_with_its_cause(run, script, reader, error):
    outcome = run(command=shell(script), outputs={"y": reader})
    assert error in outcome.error
    assert not outcome.values
    assert not outcome.interrupted
    assert ("diverged" in outcome.log) == ("diverged" in script)


def test_each_failed_call_of_a_function_has_a_log_of_its_own(project):
    project.write("model.py", "def f(x):\n    print('step', x['P'])\n    raise ValueError\n")
    model = prepare_model(ModelSettings(python="model.py:f"), ["P"], project.folder)
    with Host(model.recipe) as host:
        logs = [host.run(Batch({"P": [value]}, [NAME], [1]))[0].log for value in (1.5, 2.5)]
    assert logs[0].startswith("step 1.5")
    assert logs[1] == logs[0].replace("step 1.5", "step 2.5")


def test_a_timeout_ends_the_whole_tree(project, run):
    script = "(setsid sleep 600 &); sleep 600 & sleep 600"
    assert "timed out" in run(command=shell(script), outputs={"y": {}}, timeout=0.3).error
    project.assert_nothing_is_left()


def test_each_attempt_has_its_own_folder(project, run):
    script = "test ! -e mark && touch mark && test -e ../*-2/mark -o -e ../*-3 && echo 7"
    outcome = run(command=shell(script), outputs={"y": {}}, retries=3)
    assert (outputs(outcome), outcome.attempt) == ({"y": 7}, 2)
    assert sorted(os.listdir(project.folder / "runs")) == [f"{NAME}-1", f"{NAME}-2"]  # noqa: PTH208


def test_a_users_text_reaches_the_solver_as_one_argument(project, run):
    text = "a b; touch ../../hacked $(id) 'q'"
    command = ["{python}", "-c", "import sys; print(len(sys.argv[1]))", "{label}"]
    assert outputs(run({"label": text}, command=command, outputs={"y": {}})) == {"y": len(text)}
    assert not (project.folder / "hacked").exists()


def test_a_solver_cannot_spoil_the_studys_files_or_pass_off_an_old_output(project, run):
    project.write("mesh/nodes.txt", "3")
    project.write("out.txt", "99")
    script = "cat mesh/nodes.txt; echo spoilt > mesh/nodes.txt"
    keys = {"command": shell(script), "files": ["mesh", "*.txt"]}
    assert "did not rewrite" in run(**keys, outputs={"y": {"file": "out.txt"}}).error
    assert outputs(run(**keys, outputs={"y": {}})) == {"y": 3}
    assert (project.folder / "mesh/nodes.txt").read_text() == "3"


def test_a_parser_gets_the_folder(project, run):
    project.write(
        "parse.py", "def read(folder):\n    return {'n': int((folder / 'n').read_text())}"
    )
    assert outputs(run(command=shell("echo 4 > n"), parser="parse.py:read")) == {"n": 4}


def test_a_dakota_driver_saved_on_windows(project, run):
    project.write("driver", '#!/bin/sh\r\nawk \'$2 == "P" {print 2 * $1, "f"}\' $1 > $2\r\n')
    assert outputs(run(command=["driver"], dakota=["f"])) == {"f": 5}


def test_a_dakota_driver_that_reads_aprepros_format(project, run):
    project.write("driver", '#!/bin/sh\nawk \'$2 == "P" && $3 == "=" {print 2 * $4}\' $1 > $2\n')
    assert outputs(run(command=["driver"], dakota=["f"], aprepro=True)) == {"f": 5}


def test_instruction_files_beside_other_readers(project, run):
    project.write("a.ins", "pif @\n@heads@ !H1! !h2! !h3!\nl1 !q!\n")
    project.write("b.ins", "pif @\nl1 [first]7:7\n")
    project.write("groups.csv", "name,group\nh3,heads\nq,\nH1,heads\nfirst,one\n")
    outcome = run(
        command=shell("printf 'heads 1 2 3\\n4\\n' > out; echo 5"),
        instructions={"a.ins": "out", "b.ins": "out"},
        observation_groups="groups.csv",
        outputs={"y": {}},
    )
    assert outputs(outcome) == {"heads": [3, 1], "one": [1], "h2": 2, "q": 4, "y": 5}


def test_an_observation_that_cannot_be_read_spoils_only_its_output(project, run):
    project.write("a.ins", "pif @\nl1 !h1! !h2! !q!\n")
    project.write("b.ins", "pif @\nl1 !lost!\n")
    project.write("groups.csv", "name,group\nh1,heads\nh2,heads\n")
    outcome = run(
        command=shell("echo '1 **** 3' > out"),
        instructions={"a.ins": "out", "b.ins": "other"},
        observation_groups="groups.csv",
    )
    assert not outcome.fails(["q"])
    heads, lost = outcome.error.split("\n")
    assert heads.startswith("output 'heads', at 'h2', from out by a.ins: at line 1, '****' is a")
    assert lost == "output 'lost', from other by b.ins: the command wrote no other"


@pytest.mark.parametrize(
    ("keys", "table", "message"),
    [
        ({"instructions": {"out": "a.ins"}}, "", "there is no file .* The form is"),
        ({"instructions": {"a.ins": "../out"}}, "", "inside the attempt's folder"),
        ({"instructions": {"a.ins": "x", "./a.ins": "y"}}, "", "a.ins reads 'h1' too"),
        ({"outputs": {"h1": {}}}, "", "outputs.h1: the instruction files give"),
        ({}, "name,group\nh11,g", "no instruction file reads 'h11'. Did you mean 'h1'"),
        ({}, "name,group\nh1,g\nH1,f", "listed twice"),
        ({}, "name,group\nh1,h2", "'h2' names a group and an observation"),
        ({}, "name,kind\nh1,g", "no column 'group'"),
        ({"aprepro": True}, "", "aprepro: this key goes with dakota"),
    ],
)
def test_mistakes_about_instruction_files(project, run, keys, table, message):
    project.write("a.ins", "pif @\nl1 !h1! !h2!\n")
    grouped = {"observation_groups": project.write("groups.csv", table).name} if table else {}
    with pytest.raises(InputError, match=message):
        run(command=["true"], **{"instructions": {"a.ins": "out"}} | grouped | keys)


def test_a_value_that_does_not_fit_its_field_is_refused(project, run):
    project.write("deck.tpl", "{P:4.3f}")
    with pytest.raises(InputError, match=r"model\.templates\.deck.*does not fit"):
        run(command=["true"], templates={"deck": "deck.tpl"}, outputs={"y": {}})


def test_a_package_beside_the_study_may_be_called_flows_or_tasks(project, run):
    project.write("flows/__init__.py", "")
    project.write(
        "flows/river.py", "from . import bed\nimport tasks\nf = lambda x: bed.N * tasks.K"
    )
    project.write("flows/bed.py", "N = 2")
    project.write("tasks.py", "K = 3")
    assert outputs(run(python="flows.river:f")) == {"y": 6}
    model = prepare_model(ModelSettings(python="flows.river:f"), ["P"], project.folder)
    assert {"file flows/bed.py", "file tasks.py"} < set(model.fingerprint.running)


def test_a_model_may_use_processes_of_its_own(project, run):
    project.write(
        "model.py",
        """
        from concurrent.futures import ProcessPoolExecutor
        def square(x):
            return x * x
        def f(x):
            with ProcessPoolExecutor(2) as pool:
                return list(pool.map(square, [1, x["P"]]))
        """,
    )
    assert outputs(run(python="model.py:f")) == {"y": [1, 6.25]}
