"""Indices of dependent inputs, and Shapley effects of any surrogate, against closed forms."""

import numpy as np
import pytest

import sobol_core
from benchmarks import dependent_models as models
from benchmarks.harness import Coverage
from sobol_core import testfunctions
from sobol_core.calibration.screening.whole_groups import with_groups_whole
from sobol_core.errors import InputError
from sobol_core.existing_runs.copula import FittedCopula
from sobol_core.inputs.space import InputSpace
from sobol_core.presentation.pages.answer import answer
from sobol_core.surrogates.sampled import fit

NORMAL = {"dist": "normal", "mean": 0, "sd": 1}
INPUTS = dict.fromkeys("abc", NORMAL)
PAIR = {"inputs": ["a", "b"], "correlation": 0.6, "separate": True}
# First, total and Shapley for y = a + c. Knowing b tells 0.6^2 of the variance of a.
EXACT = [0.5, 0.18, 0.5, 0.32, 0, 0.5, 0.41, 0.09, 0.5]


def model(x):
    return x["a"] + x["c"]


def covers(result, exact, output="y"):
    rows = result.indices[result.indices["output"] == output]
    return ((rows["low"] <= exact) & (exact <= rows["high"])).all()


def coverage(function, result):
    found = Coverage(function)
    found.add(result.summary)
    return found


def table(rows, correlation=0.6):
    a, other, c = np.random.default_rng(0).normal(size=(3, rows))
    return {"a": a, "b": correlation * a + np.sqrt(1 - correlation**2) * other, "c": c, "y": a + c}


@pytest.mark.parametrize("method", ["auto", "gp", "kl", "cokriging"])
def test_every_surrogate_gives_the_members_their_indices(method):
    levels = [{"model": lambda x: 0.8 * model(x), "cost": 0.1}] * (method == "cokriging")
    result = sobol_core.estimate(
        model, INPUTS, groups=[PAIR], method=method, max_runs=32, levels=levels
    )
    assert covers(result, EXACT)
    np.testing.assert_allclose(result.indices["estimate"], EXACT, atol=0.03)
    assert result.details["dependent"] == ["a", "b"]
    assert "expansion" not in result.details


def test_sampled_orders_agree_with_the_closed_form_on_seven_inputs():
    function = models.lognormal_product(
        "product", np.linspace(0, 0.06, 7), models.equal_correlations(7, 0.3)
    )
    result = sobol_core.estimate(
        function.model, function.inputs, groups=function.groups, method="pce", max_runs=32
    )
    found = coverage(function, result)
    assert found.pooled == 1
    assert found.errors[0] < 0.01


def test_kriging_gives_shapley_effects_of_independent_inputs():
    function, kinds = testfunctions.g_function((0, 1, 9)), ["shapley", "second"]
    result = sobol_core.estimate(
        function.model, function.inputs, method="gp", indices=kinds, max_runs=64
    )
    found = coverage(function, result)
    assert found.pooled == 1
    assert found.errors[0] < 0.03
    assert "dependent" not in result.details


def test_several_outputs_beside_another_group_and_their_curves():
    inputs = INPUTS | {"low": (0, 1), "high": (0, 1)}
    result = sobol_core.estimate(
        lambda x: {"y": model(x), "z": np.column_stack([x["b"], x["b"] + x["high"] * 18**0.5])},
        inputs,
        groups=[PAIR, {"inputs": ["low", "high"], "kind": "ordered"}],
        indices=["shapley"],
        method="pce",
        max_runs=32,
    )
    assert covers(result, [0.41, 0.09, 0.5, 0])
    assert covers(result, [0.09, 0.41, 0, 0.5], "z[1]")
    curve = next(c for c in result.diagnostics["main_effects"] if c["input"] == "b")
    np.testing.assert_allclose(curve["y"], 0.6 * np.array(curve["x"]), atol=0.02)
    point = {"a": 1.0, "b": -1.0, "c": 2.0, "low": 0.1, "high": 0.2}
    assert result.surrogate.predict(point)["y"] == pytest.approx(3)


def test_near_copies_are_never_said_to_be_fixable():
    groups = [PAIR | {"correlation": 0.995}]
    result = sobol_core.estimate(lambda x: x["a"] + x["b"], INPUTS, groups=groups, method="pce")
    assert (result.indices.query("kind == 'total'")["high"] < 0.01).all()
    said = dict(line.split(": ", 1) for line in answer(result.view))
    assert said["What can be fixed"].startswith("c; ")
    assert "full one" in said["How to read it"]
    assert "Interactions" not in said
    whole = with_groups_whole(result.record.indices, result.surrogate.space)
    place = 0, whole.terms.index(("total", ("a+b",)))
    assert 0.9 < whole.low[place] < whole.high[place] == 1


def test_no_run_is_spent_on_the_error_of_sampling(monkeypatch):
    monkeypatch.setattr(fit, "_MOST_PREDICTIONS", 0)
    result = sobol_core.estimate(model, INPUTS, groups=[PAIR], method="pce", tolerance=1e-4)
    assert (result.stopped_by, result.runs) == ("limit", 32)
    assert covers(result, EXACT)


def test_a_stray_failure_at_an_end_is_not_judged_where_the_copula_has_no_runs():
    groups = [PAIR | {"correlation": 0.95}]
    points = InputSpace.parse(INPUTS, groups).from_unit(np.random.default_rng(0).random((100, 3)))
    a, b, c = points.T
    columns = {"a": a, "b": b, "c": c, "y": np.where(a == a.max(), np.nan, 3 * (a - b) + c)}
    result = sobol_core.analyze(columns, "y", INPUTS, groups=groups, method="pce")
    assert not result.doubts
    assert result.summary["widest"] < 0.1


def test_a_failing_region_is_a_doubt():
    result = sobol_core.estimate(
        lambda x: np.where(x["c"] > 0.5, np.nan, model(x)),
        INPUTS,
        groups=[PAIR],
        method="pce",
        max_runs=64,
    )
    assert "dependent inputs do not allow for" in result.doubts[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"method": "saltelli"}, 'use method = "auto"'),
        ({"method": "morris"}, 'use method = "auto"'),
        ({"method": "pce", "interval": "bca"}, 'need interval = "cross-validated"'),
        ({"method": "gp", "estimator": "full-bayes"}, 'need estimator = "plug-in"'),
        ({"indices": ["second"]}, "ask for first, total or shapley"),
        ({"groups": [{"inputs": ["a", "b"], "separate": True}]}, "give a correlation"),
        ({"inputs": INPUTS | {"b": ["oak", "elm"]}}, "'b' is discrete"),
        ({"inputs": INPUTS | {f"x{i}": (0, 1) for i in range(28)}}, "at most 30"),
    ],
)
def test_what_cannot_be_given_is_refused_before_any_run(changes, words):
    with pytest.raises(InputError, match=words):
        sobol_core.estimate(pytest.fail, **{"inputs": INPUTS, "groups": [PAIR], **changes})


def test_a_table_counts_the_error_of_its_copula_unless_that_is_stated():
    fitted = sobol_core.analyze(table(200), "y", method="pce")
    assert covers(fitted, EXACT)
    assert (fitted.doubts, fitted.details["dependent"]) == ([], ["a", "b"])
    assert fitted.details["copula"]["correlation"][0][1] == pytest.approx(0.6, abs=0.1)
    assert 0.05 < fitted.summary["widest"] < 0.2
    assert fitted.runs_needed > 1000
    assert "`total` the independent total index" in repr(fitted)
    stated = sobol_core.analyze(table(200), "y", INPUTS, groups=[PAIR], method="pce")
    assert covers(stated, EXACT)
    assert stated.status == "converged"


def test_a_column_that_many_others_foretell_is_dependent_though_no_pair_shows_it():
    points = np.random.default_rng(0).normal(size=(150, 15))
    points[:, 1] += 2 * points[:, 0]
    points[:, 2] = points[:, 3:].sum(axis=1) + 0.2 * points[:, 2]
    space = InputSpace.parse({f"x{k}": NORMAL | {"sd": sd} for k, sd in enumerate(points.std(0))})
    assert FittedCopula.of(space, points, (), stated=False).linked == list(range(15))


def test_a_weak_dependence_is_fitted_when_it_is_named():
    weak = table(60, 0.1)
    assert "copula" not in sobol_core.analyze(weak, "y", method="pce").details
    named = sobol_core.analyze(weak, "y", dependent=["a", "b"], method="pce")
    assert named.details["copula"]["inputs"] == ["a", "b"]
    with pytest.raises(InputError, match="dependent: 'd' is no input"):
        sobol_core.analyze(weak, "y", dependent=["a", "d"])
    with pytest.raises(InputError, match="takes 20 rows"):
        sobol_core.analyze(table(15), "y", dependent=["a", "b"])


@pytest.mark.parametrize(
    "change",
    [
        lambda t: {"b": models.clayton_partner(t["a"], t["b"], 3)},
        lambda t: {"b": t["a"] * t["c"] + t["b"]},
        lambda t: {"b": -np.exp(t["a"] / 9) - np.exp(t["c"] / 9), "a": np.exp(t["a"] / 9)},
    ],
    ids=["joint tail", "product", "constraint"],
)
def test_a_dependence_that_is_no_gaussian_copula_opens_the_answer(change):
    columns = table(300, 0)
    names = list(INPUTS)
    result = sobol_core.analyze(
        columns | change(columns), "y", names, dependent=names, method="pce"
    )
    assert answer(result.view)[0].startswith("In doubt: The inputs are dependent")
    assert "copula does not describe" in result.doubts[0]
