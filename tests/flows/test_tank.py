"""The tank example, on CalculiX."""

import json
import runpy

import pytest

from tests.projects import need_programs


@pytest.fixture
def tank(project):
    need_programs("ccx")
    project.ok("init", "tank")
    return project


@pytest.mark.parametrize(("radius", "wall"), [(1500, 500), (2000, 400), (2500, 300)])
def test_a_uniform_wall_has_the_closed_form_stress(tank, radius, wall):
    uniform = {"P": 40, "R_int": radius, "T_shell": wall, "T_cap": wall, "E_shell": 70, "E_cap": 70}
    solve = runpy.run_path(tank.folder / "solve.py")["solve"]
    stress = solve(uniform | {"sigma_y_shell": 250, "sigma_y_cap": 600}, tank.folder)["stress"]
    outer = (radius + wall) ** 3
    assert stress == pytest.approx(1.5 * 40 * outer / (outer - radius**3), rel=0.01)


def test_the_campaign_screens_and_calibrates(tank):
    results = tank.run()
    assert results["sensitivity"]["status"] == "converged"
    assert results["runs"]["failed"] == 0
    calibration = results["calibration"]
    assert {"P", "T_cap"} <= set(calibration["selected"])
    assert {"sigma_y_shell", "sigma_y_cap"} <= set(calibration["fixed"])
    solve = runpy.run_path(tank.folder / "solve.py")["solve"]
    assert solve(calibration["best"]["inputs"], tank.folder)["stress"] == pytest.approx(
        250, abs=0.5
    )
    assert json.loads(tank.ok("status", "study.campaign", "--json")) == results
