import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.harness import Coverage
from sobol_core import InputError, analyze, testfunctions
from sobol_core.existing_runs.checks import check_distributions, check_independence
from sobol_core.existing_runs.columns import read_columns
from sobol_core.existing_runs.own_distributions import own_distributions
from sobol_core.inputs.space import InputSpace

CUBE = dict.fromkeys("abc", (0, 1))
# Of y = a + 2 b, first order and then total.
LINEAR = [0.2, 0.8, 0] * 2


def linear_table(runs=60, **changes):
    table = pd.DataFrame(np.random.default_rng(0).random((runs, 3)), columns=list("abc"))
    table = table.assign(**changes)
    return table.assign(y=table["a"] + 2 * table["b"])


def sample(function, runs):
    space = function.space
    columns = space.columns(
        space.from_unit(np.random.default_rng(1).random((runs, space.dimension)))
    )
    return columns | {"y": function.model(columns)}


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "function",
    [testfunctions.ishigami(), testfunctions.ordered_bratley(), testfunctions.correlated_linear()],
    ids=lambda function: function.name,
)
def test_a_random_sample_gives_the_exact_indices_without_warnings(function):
    result = analyze(sample(function, 100), ["y"], function.inputs, groups=function.groups)
    coverage = Coverage(function)
    coverage.add(result.summary)
    assert (coverage.pooled, result.status, result.runs) == (1, "converged", 100)
    assert result.warnings == []


@pytest.mark.parametrize("method", ["auto", "pce", "gp"])
def test_any_surrogate_method_reads_a_table(method):
    result = analyze(linear_table(), "y", CUBE, method=method)
    np.testing.assert_allclose(result.indices["estimate"], LINEAR, atol=1e-3)
    predicted = result.surrogate.predict({"a": 0.5, "b": 0.25, "c": 0.1})
    assert predicted["y"] == pytest.approx(1, abs=1e-3)


def test_the_order_of_the_rows_and_copies_of_them_do_not_matter():
    table = linear_table().assign(y=lambda t: np.abs(t["y"] - 1))
    shuffled = pd.concat([table.sort_values("y"), table.head(9)])
    assert analyze(shuffled, "y", CUBE).summary == analyze(table, "y", CUBE).summary


def test_without_distributions_each_column_gives_its_own():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        {"run": np.arange(200), "u": rng.uniform(3, 5, 200), "z": rng.normal(0, 1, 200)}
        | {"on": rng.random(200) < 0.5, "metal": rng.choice(["tin", "zinc"], 200), "g": 9.81}
    )
    terms = np.array([table["u"], table["z"], 2 * table["on"], table["metal"] == "tin"], float)
    result = analyze(table.assign(y=terms.sum(axis=0)), ["y"], indices=["first"])
    distributions = {
        name: distribution["dist"] for name, distribution in result.details["laws"].items()
    }
    assert distributions == {
        "u": "uniform",
        "z": "normal",
        "on": "categorical",
        "metal": "categorical",
    }
    shares = terms.var(axis=1) / terms.var(axis=1).sum()
    np.testing.assert_allclose(result.indices["estimate"], shares, atol=0.02)
    assert warned(result, "'run' (row numbers), 'g' (constant)")
    json.dumps([result.summary, result.diagnostics], allow_nan=False)


@pytest.mark.parametrize(
    "draw",
    [lambda rng: rng.beta(0.3, 0.3, 400), lambda rng: np.maximum(rng.normal(0, 1, 400), 0)],
    ids=["two modes", "many zeros"],
)
def test_a_column_of_no_family_keeps_its_spread(draw):
    rng = np.random.default_rng(3)
    table = {"odd": draw(rng), "u": rng.random(400)}
    distribution = own_distributions(read_columns(table), ["odd"], {})[0]["odd"]
    assert distribution.spec == {"dist": "histogram"}
    result = analyze(table | {"y": table["odd"] + table["u"]}, "y", method="pce")
    share = table["odd"].var() / (table["odd"].var() + 1 / 12)
    assert result.indices["estimate"][0] == pytest.approx(share, abs=0.02)


def test_a_series_may_be_columns_or_arrays():
    table = linear_table()
    steps = {"flow[0]": table["a"], "flow[1]": table["y"]}
    array = np.column_stack(list(steps.values()))
    forms = [table.assign(**steps), {**table, "flow": array}, table.assign(flow=list(array))]
    first, *others = (analyze(form, ["flow"], CUBE).summary for form in forms)
    assert {row["output"] for row in first["indices"]} == {"flow[0]", "flow[1]", "*"}
    assert others == [first, first]


def test_failed_runs_and_unusable_rows_are_counted():
    table = linear_table()
    table.loc[:2, "y"], table.loc[3, "a"], table.loc[4, "b"] = np.nan, np.nan, 7.0
    result = analyze(table, "y", CUBE)
    np.testing.assert_allclose(result.indices["estimate"], LINEAR, atol=1e-4)
    assert warned(result, "3 of 58 runs failed")
    assert warned(result, "2 of 60 rows were left out")


def test_dependent_inputs_are_named():
    result = analyze(linear_table(c=lambda t: np.abs(2 * t["a"] - 1)), "y", CUBE)
    assert warned(result, "dependent in this table: 'a' with 'c'")


def test_shares_that_sum_to_one_are_dependent():
    shares = np.random.default_rng(0).dirichlet(np.ones(20), 80)
    space = InputSpace.parse({f"x{i}": (0, 1) for i in range(20)})
    assert "with the others" in check_independence(space, shares)[0].text


def test_a_column_that_breaks_its_distribution_is_named():
    result = analyze(linear_table(b=lambda t: 0.6 * t["b"]), "y", CUBE)
    assert warned(result, "values of 'b' do not follow the stated distributions")


def test_sound_tables_are_seldom_doubted():
    distributions = {
        "u": (0, 1),
        "t": stats.lognorm(1),
        "k": stats.poisson(2),
        "m": ["x", "y", "z"],
    }
    space, rng = InputSpace.parse(distributions), np.random.default_rng(0)
    samples = (space.from_unit(rng.random((runs, 4))) for runs in [15, 60, 400] * 20)
    assert (
        sum(
            bool(check_distributions(space, x, rng) + check_independence(space, x)) for x in samples
        )
        <= 1
    )


def test_one_at_a_time_runs_are_doubted():
    base = np.random.default_rng(0).random((15, 2, 3))
    points = np.where(np.eye(4, 3, dtype=bool), base[:, 1:], base[:, :1]).reshape(-1, 3)
    table = dict(zip("abc", points.T, strict=True)) | {"y": points.sum(axis=1)}
    assert warned(analyze(table, "y", CUBE), "differ from it in a single input")


def test_an_output_that_the_inputs_do_not_explain_concludes_nothing():
    table = linear_table().assign(y=np.random.default_rng(5).normal(size=60))
    result = analyze(table, "y", CUBE)
    assert warned(result, "too poor to conclude")
    assert result.status == "budget"
    assert (result.indices["high"] == 1).all()


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (np.zeros((9, 3)), {}, "give a DataFrame"),
        ({"a": [1, 2], "y": [1]}, {}, "differ in length"),
        (linear_table(), {"outputs": ["Y"]}, "Did you mean 'y'"),
        (linear_table(), {"outputs": []}, "at least one column"),
        (linear_table(), {"inputs": {"d": (0, 1)}}, "no column 'd'"),
        (linear_table(), {"inputs": ["a", "y"]}, "is an output too"),
        (linear_table(), {"inputs": {"a": (5, 6)}}, "ranges and units"),
        (linear_table(), {"method": "morris"}, "runs of its own design"),
        (linear_table(), {"tolerence": 0.1}, "Did you mean 'tolerance'"),
        (linear_table(2), {}, "only 2 distinct runs"),
        (linear_table()[["y"]], {}, "no other column"),
        (linear_table().assign(y="oops"), {}, "holds 'oops' in row 1"),
        (linear_table(c=lambda t: [*t["c"][1:], "n.a."]), {}, "holds 'n.a.' in row 60"),
        (linear_table(c="oak"), {"inputs": {"c": ["ash", "elm"]}}, "none of its values"),
        (linear_table().rename(columns={"y": "y[1]"}), {}, r"lacks its column 'y\[0\]'"),
    ],
)
def test_bad_input_gets_one_clear_error(table, arguments, message):
    with pytest.raises(InputError, match=message):
        analyze(table, **{"outputs": ["y"], **arguments})
