"""Campaigns whose releases screened otherwise, under today's rules."""

import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from sobol_core.calibration.screening.selection import Screen
from sobol_flows import open_campaign


@pytest.fixture
def stored(project, request):
    source = Path(__file__).with_name("campaigns") / getattr(request, "param", "screened-at-32")
    shutil.copytree(source, project.folder, dirs_exist_ok=True)
    (project.folder / "stored").rename(project.campaign)
    return project


def wanted(project):
    project.ok("ask", "study.toml", "asked.csv")
    return len(pd.read_csv(project.folder / "asked.csv"))


def test_it_stays_finished_until_a_stages_own_settings_change(stored):
    before = open_campaign(stored.campaign)
    assert (before["sensitivity"]["stopped_by"], before["sensitivity"]["runs"]) == ("screening", 32)
    assert (before["calibration"]["stopped_by"], before["calibration"]["doubts"]) == ("budget", [])
    assert wanted(stored) == 0
    assert open_campaign(stored.campaign)["calibration"]["best"] == before["calibration"]["best"]

    stored.edit("max_runs = 6", "max_runs = 7")
    assert wanted(stored) == 1
    after = open_campaign(stored.campaign)
    assert (after["sensitivity"]["stopped_by"], after["calibration"]["runs"]) == ("screening", 6)

    stored.edit("max_runs = 200", "max_runs = 300")
    assert wanted(stored) > 1
    assert open_campaign(stored.campaign)["sensitivity"]["stopped_by"] is None


def test_it_stays_finished_if_screening_now_selects_other_inputs(stored, monkeypatch):
    select = Screen.select
    monkeypatch.setattr(Screen, "select", lambda *given: replace(select(*given), columns=(0, 1, 2)))
    assert wanted(stored) == 0
    calibration = open_campaign(stored.campaign)["calibration"]
    assert (calibration["selected"], calibration["runs"]) == (["a", "b"], 6)
    assert "now selects a, b, c" in calibration["warnings"][-1]


@pytest.mark.parametrize("stored", ["screened-unconstrained"], indirect=True)
def test_a_screening_begun_beyond_the_constraints_keeps_its_runs_until_they_change(stored):
    assert wanted(stored) == 32
    screening = open_campaign(stored.campaign)["sensitivity"]
    assert screening["runs"] == 32
    assert "may violate the constraints" in " ".join(screening["warnings"])

    stored.edit("<= 0.8", "<= 0.7")
    assert wanted(stored) > 0
    asked = pd.read_csv(stored.folder / "asked.csv")
    assert (asked["a"] + asked["b"] <= 0.7).all()
