import numpy as np
import pytest
from SALib.util import scale_samples
from scipy import stats

from sobol_core import estimate
from sobol_core.designs.sobol import sobol_points
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace

CUBE = dict.fromkeys("abc", (0, 1))
UNIT = sobol_points(0, 3, 0, 4096)


def test_an_ordered_group_follows_the_order_statistics():
    space = InputSpace.parse(CUBE, [{"inputs": ["c", "a", "b"], "kind": "ordered"}])
    points = space.from_unit(UNIT)[:, [2, 0, 1]]
    assert (np.diff(points) >= 0).all()
    for rank in range(3):
        assert stats.kstest(points[:, rank], stats.beta(rank + 1, 3 - rank).cdf).statistic < 0.01


def test_a_copula_keeps_the_distributions_and_has_the_rank_correlation():
    matrix = np.array([[1, 0.7, -0.2], [0.7, 1, 0], [-0.2, 0, 1]])
    distributions = {"a": stats.expon(), "b": stats.uniform(), "c": stats.norm(5, 2)}
    space = InputSpace.parse(distributions, [{"inputs": list("abc"), "correlation": matrix}])
    points = space.from_unit(UNIT)
    expected = 6 / np.pi * np.arcsin(matrix / 2)
    np.testing.assert_allclose(stats.spearmanr(points).statistic, expected, atol=0.01)
    for values, distribution in zip(points.T, distributions.values(), strict=True):
        assert stats.kstest(values, distribution.cdf).statistic < 0.01
    np.testing.assert_allclose(space.to_unit(points), UNIT, atol=1e-8)
    np.testing.assert_array_equal(space.from_unit(UNIT[7:8]), points[7:8])


def test_the_model_gets_native_types_and_the_constants():
    space = InputSpace.parse(
        {"n": {"dist": "integer", "low": 1, "high": 4}, "k": 2, "m": ["p", "q"]}
    )
    values = space.values(space.from_unit(np.array([[0.6, 0.9]]))[0])
    assert values == {"n": 3, "m": "q", "k": 2}
    assert type(values["n"]) is int


@pytest.mark.parametrize(
    ("inputs", "groups", "message"),
    [
        ({"a": 1}, [], "no input varies"),
        ([(0, 1)], [], "give a mapping"),
        ({"a": (1, 0)}, [], "inputs.a.low"),
        (CUBE, {"inputs": ["a"]}, "give a list of tables"),
        (CUBE, [{"inputs": ["a", "d"]}], "'d' is no varying input"),
        (CUBE, [{"inputs": ["a", "b"]}, {"inputs": ["b"]}], "listed twice"),
        (CUBE, [{"inputs": ["a", "b"], "name": "c"}], "has this name"),
        (CUBE, [{"inputs": list("abc"), "correlation": -0.9}], "positive definite"),
        (CUBE, [{"inputs": ["a", "b"], "kind": "correlated"}], "correlation"),
        (
            CUBE | {"b": (0, 2)},
            [{"inputs": ["a", "b"], "kind": "ordered"}],
            "the same distribution",
        ),
        (
            CUBE | {"b": {"low": 0, "high": 1, "nominal": 0.2}},
            [{"inputs": ["a", "b"], "kind": "ordered"}],
            "nominal values ascend",
        ),
        ({"names": ["a", "a"], "bounds": [[0, 1]] * 2}, [], "listed twice"),
        ({"names": ["a", "b"], "bounds": [[0, 1]]}, [], "inputs.bounds: list one entry"),
        ({"names": ["a"], "bounds": [[0, 1]], "num_vars": 2}, [], "num_vars"),
        ({"names": ["a"], "bounds": [[0, 1]], "dists": ["normal"]}, [], "Did you mean 'norm'"),
        ({"names": ["a"], "bounds": [[0, 1]], "dists": ["triang"]}, [], "low, high, peak"),
        ({"names": ["a"], "bounds": [[0, 9, 4]], "dists": ["triang"]}, [], "fraction"),
    ],
)
def test_bad_inputs_and_groups_are_refused(inputs, groups, message):
    with pytest.raises(InputError, match=message):
        InputSpace.parse(inputs, groups)


def test_a_salib_problem_gives_salibs_own_samples():
    distributions = {
        "unif": [1, 3],
        "logunif": [0.1, 10],
        "norm": [2, 0.5],
        "lognorm": [1, 0.4],
        "truncnorm": [0, 3, 1, 2],
        "triang": [1, 5, 0.25],
        "weibull": [2, 3, 1],
    }
    problem = {
        "num_vars": 7,
        "names": list(distributions),
        "bounds": list(distributions.values()),
        "dists": list(distributions),
    }
    unit = sobol_points(0, 7, 0, 64)
    found = InputSpace.parse(problem).from_unit(unit)
    np.testing.assert_allclose(found, scale_samples(unit.copy(), problem), rtol=1e-9)


def test_a_salib_problem_with_groups_is_analysed():
    problem = {"names": np.array(list("abc")), "bounds": np.array([[0, 1]] * 3)}
    problem["groups"] = ["pair", "NA", "pair"]
    found = estimate(lambda x: x["a"] + x["b"] + x["c"], problem, method="saltelli").indices
    first = found[found.kind == "first"]
    assert first.inputs.tolist() == [("pair",), ("b",)]
    np.testing.assert_allclose(first.estimate, [2 / 3, 1 / 3], atol=0.03)


def test_inputs_called_names_and_bounds_are_no_salib_problem():
    assert InputSpace.parse({"names": ["p", "q"], "bounds": [0, 1]}).names == ("names", "bounds")
