"""The loop in memory on models that fail, or return more than is used."""

import numpy as np
import pytest

import sobol_core

INPUTS = {"a": (0, 1), "b": (0, 1)}
SALTELLI = {"method": "saltelli", "tolerance": 0, "max_runs": 1024}


def total(x):
    return x["a"] + 2 * x["b"]


def runs_below(edge, sizes):
    def model(x):
        sizes.append(len(x["a"]))
        return np.where(x["a"] < edge, total(x), np.nan)

    return model


def untidy(x):
    return {
        "y": total(x),
        "uneven": [np.ones(1 + int(50 * a)) for a in x["a"]],
        "patchy": np.where(x["a"] < 0.1, 1.0, np.nan),
        "words": "converged",
        "twice": 2 * total(x),
    }


def test_it_stops_early_when_most_runs_fail_unless_told_to_go_on():
    sizes = []
    with pytest.raises(sobol_core.ModelError, match=r"'y' is not finite.*give_up_after"):
        sobol_core.estimate(runs_below(0.07, sizes), INPUTS, **SALTELLI)
    assert sum(sizes) <= 256
    result = sobol_core.estimate(runs_below(0.07, []), INPUTS, give_up_after=9999, **SALTELLI)
    assert result.runs > 512


@pytest.mark.parametrize("seed", range(5))
def test_a_model_that_runs_in_a_third_of_the_box_goes_on(seed):
    assert sobol_core.estimate(runs_below(1 / 3, []), INPUTS, seed=seed, **SALTELLI).runs > 512


def test_a_search_may_probe_a_failing_region():
    found = sobol_core.minimize(runs_below(0.15, []), INPUTS, maximize="y", max_runs=16)
    assert found.objective > 1.5


def test_unused_outputs_change_nothing():
    clean = sobol_core.estimate(total, INPUTS, **SALTELLI)
    result = sobol_core.estimate(untidy, INPUTS, outputs=["y"], **SALTELLI)
    assert (result.summary["indices"], result.warnings) == (
        clean.summary["indices"],
        clean.warnings,
    )


def test_a_calibration_and_its_screening_are_judged_by_their_own_outputs():
    screening = {"outputs": ["y"], "max_runs": 32}
    found = sobol_core.minimize(untidy, INPUTS, maximize="y", sensitivity=screening, max_runs=8)
    assert found.summary["failed"] == 0
    assert found.objective == pytest.approx(3, abs=0.05)
    outputs = found.summary["best"]["outputs"]
    assert (outputs["twice"], outputs["patchy"]) == (2 * found.objective, None)


def test_a_used_series_of_varying_length_is_named():
    with pytest.raises(sobol_core.ModelError, match="'uneven' has another length"):
        sobol_core.estimate(untidy, INPUTS, outputs=["uneven"], **SALTELLI)


def test_a_scalar_is_warned_of_and_refused_once_it_varies():
    result = sobol_core.estimate(lambda x: {"y": total(x), "g": 9.81}, INPUTS, **SALTELLI)
    assert any("one number for output 'g'" in warning for warning in result.warnings)
    with pytest.raises(sobol_core.InputError, match=r"'m' is one number.*batch size"):
        sobol_core.estimate(lambda x: {"y": total(x), "m": x["a"].max()}, INPUTS, **SALTELLI)


def test_a_column_squeezed_for_a_single_point_is_no_scalar():
    found = sobol_core.minimize(lambda x: {"y": np.squeeze(total(x))}, INPUTS, max_runs=8)
    assert found.objective < 0.2


def test_levels_without_cokriging_are_warned_of():
    result = sobol_core.estimate(total, INPUTS, levels=[{"model": total, "cost": 0.1}], **SALTELLI)
    assert "cokriging" in result.warnings[-1]
