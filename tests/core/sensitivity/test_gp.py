import json

import numpy as np
import pytest
from scipy import stats

import sobol_core
from sobol_core import InputError, testfunctions
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import Block, History
from sobol_core.sensitivity.registry import build_method, parse_settings
from sobol_core.sensitivity.surrogate import gp
from sobol_core.surrogates.kriging import sparse
from tests.core.sensitivity.contract import MethodContract

CUBE = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}
SMALL_DRAWS = {"realisations": 60, "resamples": 30}


class TestContract(MethodContract):
    invariance_tolerance = 1e-3

    @pytest.fixture(scope="class")
    @classmethod
    def settings(cls):
        return {"method": "gp", "max_runs": 48}


def on_design(function, runs, model=None, **settings):
    """The method, and a history of one block of its design."""
    method = build_method(parse_settings({"method": "gp", **settings}), function.space, 0)
    block = Block(function.space.from_unit(method.question.unit_points(0, runs)))
    return method, MemoryDriver([model or function.model], function.space).evaluate(
        History(), block
    )


def exact(function, indices):
    return np.round([function.exact(term.kind, *term.inputs) for term in indices.terms], 12)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"estimator": "empirical-bayes", "kernel": "gaussian", "likelihood": "ml"},
        {"interval": "posterior", "realisations": 100},
    ],
    ids=str,
)
def test_every_kind_of_index_is_right_on_ishigami(settings):
    function, kinds = testfunctions.ishigami(), ["first", "total", "second", "closed"]
    method, history = on_design(function, 160, indices=kinds, **settings)
    found = method.estimate(history).indices
    truth = exact(function, found)
    assert len(found.terms) == 6 + 2 * 3
    np.testing.assert_allclose(found.estimate[0], truth, atol=0.05)
    assert np.mean((found.low[0] <= truth + 1e-9) & (truth <= found.high[0])) > 0.8
    assert found.widest < 0.1


@pytest.mark.parametrize("make", [testfunctions.correlated_linear, testfunctions.ordered_bratley])
def test_dependent_groups_get_their_indices(make):
    function = make()
    method, history = on_design(function, 80)
    found = method.estimate(history).indices
    np.testing.assert_allclose(found.estimate[0], exact(function, found), atol=0.01)


def test_any_distribution_and_the_surrogate_from_the_public_api():
    def model(x):
        return x["n"] + np.log(x["w"]) + 2.0 * (x["kind"] == "steel") + 0.5 * x["count"]

    inputs = {
        "n": stats.norm(5, 1),
        "w": stats.lognorm(0.5),
        "kind": {"dist": "categorical", "values": ["wood", "steel", "glass"]},
        "count": stats.randint(0, 4),
    }
    result = sobol_core.estimate(model, inputs, method="gp", tolerance=0.01, max_runs=200)
    variances = np.array([1, 0.25, 4 * 2 / 9, 0.25 * 1.25])
    assert result.status == "converged"
    np.testing.assert_allclose(
        result.indices.estimate, [*variances / variances.sum()] * 2, atol=3e-3
    )
    predicted = result.surrogate.predict({"n": 5.5, "w": 1.0, "kind": "steel", "count": 2})
    assert predicted["y"] == pytest.approx(8.5, abs=0.01)
    curve = next(c for c in result.diagnostics["main_effects"] if c["input"] == "n")
    assert np.polyfit(curve["x"], curve["y"], 1)[0] == pytest.approx(1, abs=0.01)
    (check,) = result.diagnostics["leave_one_out"]
    assert len(check["standardised"]) == result.runs
    assert check["q2"] > 0.999


def test_the_nugget_finds_the_noise():
    rng = np.random.default_rng(0)

    def model(x):
        return 10 * np.sin(3 * x["a"]) + 5 * x["b"] + rng.normal(0, 0.5, len(x["a"]))

    result = sobol_core.estimate(model, CUBE, method="gp", tolerance=0, max_runs=128)
    assert result.details["kriging"]["y"]["noise_sd"] == pytest.approx(0.5, rel=0.2)


def test_bootstrap_balances_its_two_errors_and_reports_them():
    function = testfunctions.ishigami()
    sizes = []
    for runs in (30, 90):
        method, history = on_design(function, runs, interval="bootstrap", **SMALL_DRAWS)
        estimate = method.estimate(history)
        split = json.loads(json.dumps(estimate.details))["bootstrap"]
        largest = {
            k: max(row[k] for row in split["variances"]) for k in ("surrogate", "monte_carlo")
        }
        assert largest["monte_carlo"] <= largest["surrogate"]
        assert any("trust the surrogate" in warning for warning in estimate.warnings)
        sizes.append(split["samples"])
    assert sizes[0] < sizes[1]


@pytest.mark.parametrize("interval", ["posterior", "bootstrap"])
def test_drawn_intervals_cover_several_outputs_and_their_aggregate(interval):
    def model(x):
        return {"u": 3 * x["x1"], "v": np.column_stack([x["x2"], x["x2"] + x["x3"]])}

    settings = {"samples": 10_000} if interval == "bootstrap" else {}
    settings |= {"interval": interval, "indices": ["first"], "realisations": 20, "resamples": 10}
    method, history = on_design(testfunctions.ishigami(), 24, model, **settings)
    found = method.estimate(history).indices
    assert found.outputs == ("u", "v[0]", "v[1]", "*")
    truth = [[1, 0, 0], [0, 1, 0], [0, 0.5, 0.5], [9 / 12, 2 / 12, 1 / 12]]
    # The Monte Carlo standard error is 0.01.
    np.testing.assert_allclose(
        found.estimate, truth, atol=0.05 if interval == "bootstrap" else 1e-3
    )


def test_no_run_is_spent_on_monte_carlo_error():
    settings = {"interval": "bootstrap", "samples": 200, **SMALL_DRAWS}
    result = sobol_core.estimate(lambda x: x["a"] + x["b"], CUBE, method="gp", **settings)
    assert (result.status, result.runs) == ("budget", 32)
    assert any("Raise samples" in warning for warning in result.warnings)


def test_full_bayes_is_right_and_reports_its_convergence(monkeypatch):
    function = testfunctions.g_function([0, 2])
    settings = {"estimator": "full-bayes", "amplitudes": False, "nugget": False}
    method, history = on_design(function, 32, interval="posterior", realisations=40, **settings)
    estimate = method.estimate(history)
    np.testing.assert_allclose(
        estimate.indices.estimate[0], exact(function, estimate.indices), atol=0.04
    )
    assert estimate.details["r_hat"] <= 1.1
    assert not any("chains" in warning for warning in estimate.warnings)
    monkeypatch.setattr(gp, "CONVERGED", 0.5)
    method, history = on_design(function, 32, **settings)
    assert any("chains" in warning for warning in method.estimate(history).warnings)


def test_a_large_design_goes_through_the_sparse_path(monkeypatch):
    monkeypatch.setattr(sparse, "FEWEST_SPARSE_RUNS", 500)
    function = testfunctions.ishigami()
    method, history = on_design(function, 700, kernel="cubic", density=0.3, trend=4)
    found = method.estimate(history).indices
    assert isinstance(method.fitted(history).fits[0].model.model, sparse.SparseKriging)
    truth = exact(function, found)
    assert np.all((found.low[0] <= truth) & (truth <= found.high[0]))
    assert found.widest < 0.1


@pytest.mark.parametrize("runs", [2, 3, 5])
@pytest.mark.parametrize(
    "settings",
    [{"trend": 2}, {"interval": "posterior"}, {"kernel": "bohman", "density": 0.1}],
    ids=str,
)
def test_a_handful_of_runs_does_not_converge(runs, settings):
    model = testfunctions.ishigami()
    result = sobol_core.estimate(model.model, model.inputs, method="gp", max_runs=runs, **settings)
    assert result.status == "budget"
    assert np.isfinite(result.indices.estimate).all()


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"density": 0.1}, "density"),
        ({"samples": 1000}, "samples"),
        ({"kernel": "cubic", "density": 0.1, "estimator": "full-bayes"}, "estimator"),
        ({"estimator": "full-bayes", "likelihood": "ml"}, "likelihood"),
        ({"interval": "bootstrap", "realisations": 5000, "resamples": 2000}, "interval"),
    ],
)
def test_bad_settings_are_refused_before_any_run(settings, key):
    with pytest.raises(InputError) as refusal:
        sobol_core.estimate(pytest.fail, CUBE, method="gp", **settings)
    assert refusal.value.key == key


def test_too_many_inputs_are_refused():
    with pytest.raises(InputError, match="at most 200 inputs"):
        sobol_core.estimate(pytest.fail, {f"x{i}": (0, 1) for i in range(201)}, method="gp")
