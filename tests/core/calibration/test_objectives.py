import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from sobol_core.calibration.problem.objectives import build_objective
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.errors import InputError
from sobol_core.loop.outputs import Layout

LAYOUT = Layout((("mass", None), ("flow", 5)))
FLOW = np.array([1.0, 3.0, 4.0, 2.5, 2.0])
RUN = np.array([[7.0, 1.5, 2.0, 4.5, 3.0, 1.0]])
SIMULATED = RUN[0, 1:]


def objective(**observations):
    return build_objective(CalibrationSettings.parse({"observations": observations}))


def value(outputs=RUN, **observations):
    return objective(**observations).values(LAYOUT, outputs)[0]


def test_rmse_and_nse_are_scikit_learns():
    table = {"values": {"flow": FLOW, "w": [1, 2, 0, 1, 3]}, "weights": {"flow": "w"}}
    peer = {"y_true": FLOW, "y_pred": SIMULATED, "sample_weight": table["values"]["w"]}
    assert value(**table, metric="rmse") == pytest.approx(metrics.root_mean_squared_error(**peer))
    assert value(**table, metric="nse") == pytest.approx(metrics.r2_score(**peer))


def test_kge_follows_its_definition():
    terms = [np.corrcoef(SIMULATED, FLOW)[0, 1], SIMULATED.std() / FLOW.std()]
    expected = 1 - np.linalg.norm(np.array([*terms, SIMULATED.mean() / FLOW.mean()]) - 1)
    assert value(values={"flow": FLOW}, metric="kge") == pytest.approx(expected)
    flat = np.array([[0, *[FLOW.mean()] * 5]])
    assert value(flat, values={"flow": FLOW}, metric="kge") == pytest.approx(1 - np.sqrt(2))


def test_gaps_warm_up_errors_and_replicates():
    frame = pd.DataFrame({"Flow ": [9, 3, None, "NA", 2], "mass": [6, 9, None, None, None]})
    found = value(values=frame, errors={"flow": 0.5, "mass": 2}, warmup=1)
    assert found == pytest.approx((1 + 1) / 0.25 + (1 + 4) / 4)


def test_a_step_column_places_sparse_observations():
    table = {"day": [4, 1, 1], "q": [2, 3, 4]}
    assert value(values=table, columns={"flow": "q"}, step="day") == pytest.approx(1 + 1 + 4)


def test_a_function_sees_only_what_was_observed():
    def worst(simulated, observed):
        return np.abs(simulated["flow"] - observed["flow"]).max()

    assert value(values={"flow": [9, 2.5, None, 3, 1]}, warmup=1, metric=worst) == 0.5


@given(st.sampled_from(["least_squares", "rmse", "nse", "kge"]), st.integers(0, 1000))
def test_no_run_beats_the_observations_themselves(metric, seed):
    outputs = np.random.default_rng(seed).normal(2, 1, (6, 6))
    outputs[0, 1:], outputs[1] = FLOW, np.nan
    fit = objective(values={"flow": FLOW}, metric=metric)
    values = fit.values(LAYOUT, outputs)
    assert np.isnan(values[1])
    assert fit.sign * values[0] == pytest.approx(fit.perfect_loss, abs=1e-7)
    assert (fit.sign * values[2:] > fit.perfect_loss).all()
    squares = (fit.residuals(LAYOUT, outputs[2:]) ** 2).sum(axis=1)
    assert fit.to_squares(fit.sign * values[2:]) == pytest.approx(squares)


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        ({}, "either file"),
        ({"file": "observed.csv"}, "read the table yourself"),
        ({"values": {"q": FLOW}}, "no column .* is named as an output"),
        ({"values": {"q": FLOW}, "columns": {"flwo": "q"}}, "Did you mean 'flow'"),
        ({"values": {"debit": FLOW}, "columns": {"flow": "debt"}}, "Did you mean 'debit'"),
        ({"values": {"flow": FLOW[:4]}}, "4 rows, but the series 'flow' has 5"),
        ({"values": {"flow": [1, 2, "3,5x", 4, 5]}}, "row 3 holds '3,5x'"),
        ({"values": {"flow": [1], "t": [5]}, "step": "t"}, "from 0 to 4"),
        ({"values": {"flow": FLOW}, "warmup": 5}, "no observation is left"),
        ({"values": {"flow": FLOW}, "errors": {"flow": 0}}, "above 0"),
        ({"values": {"flow": FLOW, "e": [1, 0, 1, 1, 1]}, "errors": {"flow": "e"}}, "row 2"),
        ({"values": {"flow": FLOW, "mass": 1}, "errors": {"flow": 1}}, "for 'mass' too"),
        ({"values": {"flow": FLOW}, "weights": {"mass": 1}}, "no observed output"),
        ({"values": {"mass": 1}, "metric": "nse"}, "needs a series"),
        ({"values": {"flow": FLOW - FLOW.mean()}, "metric": "kge"}, "observed mean"),
        ({"values": {"mass": 1}, "metric": "rsme"}, "Did you mean 'rmse'"),
        ({"values": {"mass": 1}, "metric": lambda only: 0}, r"f\(simulated, observed\)"),
    ],
)
def test_mistakes_are_named(observations, message):
    with pytest.raises(InputError, match=message):
        value(**observations)
