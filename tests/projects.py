"""A user's folder, and the `sobol` command run in it."""

import io
import json
import os
import shutil
import sqlite3
import subprocess
import textwrap
from contextlib import chdir, closing, redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest import mock

import pytest

from benchmarks import services
from sobol_flows.cli import main

MODEL = """
import pathlib, time

def simulate(x):
    with open(pathlib.Path(__file__).with_name("calls.log"), "a") as log:
        print(x["a"], x["b"], file=log)
    time.sleep(x.get("pause", 0))
    {body}
"""
INPUTS = """
[inputs]
a = { low = 0, high = 1 }
b = { low = -1, high = 1 }
"""
PYTHON = '[model]\npython = "model.py:simulate"\n'
COMMAND = """
[model]
command = ["sh", "solver.sh", "{a:.17g}", "{b:.17g}", "{study}"]
outputs.y = { regex = 'y = (\\S+)' }
"""
SOLVER = """
echo "$1 $2" >> "$3/calls.log"
{body}
awk "BEGIN {{ printf \\"y = %.17g\\nz = 7\\n\\", 3 * $1 + ($2) * ($2) }}"
"""


def need(condition, reason):
    """Skip on a machine that lacks something; in CI, which installs everything, fail."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need_programs(*names):
    for name in names:
        need(shutil.which(name), f"{name} is not installed")


def on_private_disk(folder, size):
    """A command prefix under which `folder` is a small empty disk that no other process sees."""
    prefix = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        f'mount -t tmpfs -o size={size} none "$0" && exec "$@"',
    ]
    prefix.append(str(folder))
    need_programs("unshare")
    if subprocess.run([*prefix, "true"]).returncode:  # No package can grant this.
        pytest.skip("mount namespaces are not allowed here")
    return prefix


def our_prefect():
    """Variables that spare a driver the start of a Prefect server: it uses that of this process."""
    from prefect.settings import get_current_settings

    from sobol_flows.session.embedded import prefect_api

    with prefect_api():
        api = get_current_settings().api
    password = api.auth_string.get_secret_value()
    return {"PREFECT_API_URL": api.url, "PREFECT_API_AUTH_STRING": password}


def answers(results):
    """What must not depend on how a campaign got there."""
    return {key: value for key, value in results.items() if key not in ("runs", "provenance")}


class Result(NamedTuple):
    code: int
    out: str
    err: str


class Project:
    def __init__(self, folder):
        self.folder, self.campaign = folder, folder / "study.campaign"
        folder.mkdir(exist_ok=True)

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(textwrap.dedent(text), encoding="utf-8")
        return self.folder / name

    def edit(self, old, new, name="study.toml"):
        text = (self.folder / name).read_text()
        assert old in text
        self.write(name, text.replace(old, new))

    def python_study(self, sections, body='return 3 * x["a"] + x["b"] ** 2', model=""):
        self.write("model.py", MODEL.format(body=textwrap.indent(body, "    ").lstrip()))
        return self.write("study.toml", f"{PYTHON}{model}\n{INPUTS}{textwrap.dedent(sections)}")

    def command_study(self, sections, body="", model=""):
        self.write("solver.sh", SOLVER.format(body=body))
        return self.write("study.toml", f"{COMMAND}{model}\n{INPUTS}{textwrap.dedent(sections)}")

    def sobol(self, *arguments):
        """The command in this process, which pays for Prefect's start once for all tests."""
        out, err = io.StringIO(), io.StringIO()
        marked = mock.patch.dict(os.environ, {services.MARK: str(self.folder)})
        with chdir(self.folder), redirect_stdout(out), redirect_stderr(err), marked:
            code = main(list(map(str, arguments)))
        return Result(code, out.getvalue(), err.getvalue())

    def ok(self, *arguments):
        result = self.sobol(*arguments)
        assert result.code == 0, result.err
        return result.out

    def run(self, *options, command="run"):
        return json.loads(self.ok(command, "study.toml", "--json", "--workers", 2, *options))

    def refusal(self, *arguments, code=2):
        result = self.sobol(*(arguments or ("run", "study.toml")))
        assert result.code == code, result
        assert "Traceback" not in result.err or code == 1
        return result.err

    def start(self, *arguments, **variables):
        """The command as a process of its own. Its output goes to `driver.log`."""
        with (self.folder / "driver.log").open("a") as log:
            return subprocess.Popen(
                [services.BIN / "sobol", *map(str, arguments)],
                cwd=self.folder,
                env=services.environment(self.folder, **variables),
                stdout=log,
                stderr=log,
            )

    def finish(self, driver, code=0):
        assert driver.wait(400) == code, (self.folder / "driver.log").read_text()
        return json.loads((self.campaign / "results.json").read_text())

    def calls(self):
        log = self.folder / "calls.log"
        return log.read_text().splitlines() if log.exists() else []

    def query(self, statement):
        with closing(sqlite3.connect(self.campaign / "ledger.sqlite")) as ledger, ledger:
            return ledger.execute(statement).fetchall()

    def wait_for_calls(self, count, driver):
        services.wait_until(lambda: len(self.calls()) >= count or driver.poll() is not None, "runs")
        assert driver.poll() is None, (self.folder / "driver.log").read_text()

    def assert_nothing_is_left(self):
        services.wait_until(lambda: not services.survivors(self.folder), "processes to end", 30)
