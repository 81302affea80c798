"""A solver gets copies of the listed files, and cannot reach the originals through them."""

import os
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.services import MARK
from sobol_core.errors import InputError
from sobol_tasks.models.host_handle import Host
from sobol_tasks.models.messages import Batch
from sobol_tasks.models.recipe import prepare_model
from sobol_tasks.models.settings import ModelSettings

LARGE = 17 * 2**20


def model_of(project, script="true", **keys):
    keys = keys if "dakota" in keys else {"outputs": {"y": {}}} | keys
    settings = ModelSettings.parse({"command": ["sh", "-c", script]} | keys)
    return prepare_model(settings, ["a"], project.folder)


@pytest.fixture
def two_runs(project, monkeypatch):
    monkeypatch.setenv(MARK, str(project.folder))

    def run(script="true", **keys):
        recipe = model_of(project, script, **keys).recipe
        with Host(replace(recipe, runs_folder=str(project.folder / "runs"))) as host:
            outcomes = host.run(Batch({"a": [1.0, 2.0]}, ["r" + c * 16 for c in "01"], [1, 1]))
        assert not any(outcome.error for outcome in outcomes), outcomes
        return [np.frombuffer(outcome.values).item() for outcome in outcomes]

    return run


@pytest.mark.parametrize(
    ("listed", "used"),
    [
        ("data/restart", "data/restart"),
        ("data", "data/restart"),
        ("alias", "alias"),
        ("case", "case/linked/restart"),
        ("case/linked", "case/linked/restart"),
    ],
)
def test_a_solver_that_rewrites_a_large_file_rewrites_its_own(project, two_runs, listed, used):
    original = project.write("data/restart", "")
    os.truncate(original, LARGE)
    (project.folder / "alias").symlink_to(original)
    (project.folder / "case").mkdir()
    (project.folder / "case/linked").symlink_to("../data")
    (project.folder / "case/loop").symlink_to("..")
    assert two_runs(f"wc -c < {used}; echo cut > {used}", files=[listed]) == [LARGE, LARGE]
    assert original.stat().st_size == LARGE


def test_copies_of_read_only_files_can_be_written(project, two_runs):
    for name in ("mesh", "deck.tpl"):
        project.write(name, "1").chmod(0o444)
    two_runs("echo 1", files=["mesh"], templates={"deck": "deck.tpl"})
    copies = [*project.folder.glob("runs/r*/mesh"), *project.folder.glob("runs/r*/deck")]
    assert [path.stat().st_mode & 0o777 for path in copies] == [0o644] * 4


def test_attempts_share_one_read_only_copy(project, two_runs):
    original = project.write("data/mesh", "7")
    assert two_runs("cat data/mesh", files=["data"], shared_files=["data/mesh"]) == [7, 7]
    (copy,) = {link.resolve() for link in project.folder.glob("runs/r*/data/mesh")}
    assert not copy.samefile(original)
    assert not copy.stat().st_mode & 0o222


def test_writing_to_a_shared_file_stops_the_runs_and_spoils_no_later_one(project, two_runs):
    original = project.write("mesh", "7")
    with pytest.raises(InputError, match="wrote to its shared copy"):
        two_runs("chmod u+w mesh; echo 99 > mesh; echo 1", shared_files=["mesh"])
    assert original.read_text() == "7"
    assert two_runs("cat mesh", shared_files=["mesh"]) == [7, 7]


def test_neither_sharing_nor_a_linked_folder_changes_the_fingerprint(project):
    project.write("case/mesh", "7")
    project.write("data/table", "8")
    before = model_of(project, files=["case"]).fingerprint
    (project.folder / "case/linked").symlink_to("../data")
    after = model_of(project, shared_files=["case"])
    assert after.fingerprint == before
    assert after.unwatched_links == (project.folder / "case/linked",)
    assert not model_of(project, files=["case", "case/linked"]).unwatched_links


def test_the_parent_folder_is_not_copied_out_of_the_attempt(project):
    project.write("mesh", "7")
    with pytest.raises(InputError, match="give that folder's name"):
        model_of(project, files=[".."])


@pytest.mark.parametrize("first", ["", "ln -s templatedir/coef.txt ."])
def test_a_dakota_driver_finds_the_template_folder_at_the_top(project, two_runs, first):
    project.write("templatedir/coef.txt", "7\n")
    project.write("driver.sh", f'#!/bin/sh -e\n{first}\ncat coef.txt > "$2"\n')
    assert two_runs(command=["./driver.sh"], dakota=["f"], files=["templatedir/*"]) == [7, 7]
