"""The package as users get it, away from this checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.projects import need_programs

ROOT = Path(__file__).parents[2]
SOURCES = ("pyproject.toml", "README.md", ".gitignore", "sobol_core", "tasks", "flows", "examples")


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel(source):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    need_programs("git")
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "Snapshot"]):
        call("git", *step, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("origin", [wheel, git_url])
def test_init_then_run_beside_the_users_own_flows_and_tasks(project, tmp_path, origin):
    source, venv = tmp_path / "source", tmp_path / "venv"
    source.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    (packages,) = venv.glob("lib/python*/site-packages")
    # The dependencies are borrowed. A folder added so has its own .pth files, which lead to the
    # checkout, left unread.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    pip = [venv / "bin/python", "-m", "pip", "install", "--no-deps", "--no-index"]
    call(*pip, "--no-build-isolation", "--ignore-installed", origin(source), env=env)
    shutil.rmtree(source)
    installed = {path.name for path in packages.iterdir() if "." not in path.name}
    assert installed == {"sobol_core", "sobol_tasks", "sobol_flows"}

    for name in ("flows/__init__.py", "tasks.py", "random.py"):
        project.write(name, "raise RuntimeError('the user\\'s own')")
    call(venv / "bin/sobol", "init", cwd=project.folder, env=env)
    printed = call(venv / "bin/sobol", "run", "study.toml", "--json", cwd=project.folder, env=env)
    assert json.loads(printed)["sensitivity"]["status"] == "converged"
