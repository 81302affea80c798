import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sobol_core.errors import InputError
from sobol_core.inputs.parsing import parse_input

MIDPOINTS = (np.arange(20_000) + 0.5) / 20_000
DISTRIBUTIONS = [
    ((2, 5), stats.uniform(2, 3)),
    ({"dist": "log-uniform", "low": 0.1, "high": 10}, stats.loguniform(0.1, 10)),
    ({"dist": "normal", "mean": 3, "sd": 2}, stats.norm(3, 2)),
    ({"dist": "truncnormal", "mean": 1, "sd": 2, "low": 0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
    ({"dist": "truncnormal", "mean": 0, "sd": 1, "low": 0, "high": math.inf}, stats.halfnorm()),
    ({"dist": "lognormal", "log_mean": 1, "log_sd": 0.5}, stats.lognorm(0.5, scale=math.e)),
    ({"dist": "triangular", "low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
    ({"dist": "beta", "alpha": 2, "beta": 5, "low": -1, "high": 1}, stats.beta(2, 5, -1, 2)),
    ({"dist": "gamma", "shape": 3, "scale": 2}, stats.chi2(6)),
    ({"dist": "weibull", "shape": 1, "scale": 2, "loc": 1}, stats.expon(1, 2)),
    ({"dist": "gumbel_r", "loc": 1, "scale": 3}, stats.gumbel_r(1, 3)),
    ({"dist": "integer", "low": -1, "high": 3}, stats.randint(-1, 4)),
    ({"dist": "poisson", "mu": 4}, stats.poisson(4)),
    (stats.randint(0, 5), stats.randint(0, 5)),
    (stats.t(5, scale=2), stats.t(5, scale=2)),
]


@pytest.mark.parametrize(("written", "expected"), DISTRIBUTIONS)
def test_a_distribution_has_scipys_quantiles_support_and_median(written, expected):
    distribution, unit = parse_input(written), MIDPOINTS[::500]
    np.testing.assert_allclose(distribution.ppf(unit), expected.ppf(unit), atol=1e-9)
    assert distribution.support == pytest.approx(expected.support())
    assert distribution.nominal == pytest.approx(expected.median())
    np.testing.assert_allclose(
        distribution.ppf(distribution.cdf(distribution.ppf(unit))),
        distribution.ppf(unit),
        atol=1e-9,
    )
    faces = distribution.ppf(np.array([0.0, 1.0]))
    assert np.isfinite(faces).all()
    assert distribution.support[0] <= faces[0] < faces[1] <= distribution.support[1]
    assert json.loads(json.dumps(distribution.spec, allow_nan=False)) == distribution.spec


def test_a_lognormal_given_by_its_values_has_that_mean_and_spread():
    values = parse_input({"dist": "lognormal", "mean": 10, "sd": 3}).ppf(MIDPOINTS)
    assert (values.mean(), values.std()) == pytest.approx((10, 3), rel=1e-3)


@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e9))
def test_a_uniform_distribution_never_leaves_the_written_bounds(low, width):
    values = parse_input((low, low + width)).ppf(np.array([0, 0.5, 1 - 2**-53, 1]))
    assert values.min() == low
    assert values.max() <= low + width


def test_categories_come_with_their_weights_and_as_themselves():
    distribution = parse_input({"values": ["oak", "steel", 3], "weights": [1, 2, 1]})
    labels = distribution.decode(distribution.ppf(MIDPOINTS)).tolist()
    assert [labels.count(value) for value in ("oak", "steel", 3)] == [5000, 10_000, 5000]
    assert distribution.nominal == distribution.encode("steel")
    np.testing.assert_allclose(distribution.atoms(), [[0, 1, 2], [0.25, 0.5, 0.25]])


@pytest.mark.parametrize("constant", [3, 2.5, "mesh.inp", True])
def test_a_constant_keeps_its_type(constant):
    for written in (constant, {"value": constant}):
        assert parse_input(written) == constant
        assert type(parse_input(written)) is type(constant)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ((1, 1), "must be below high"),
        ((0, math.inf), "define no distribution"),
        ((0, 1, 2), r"give \[low, high\]"),
        (math.nan, "no distribution and no constant"),
        (None, "no distribution and no constant"),
        ({"low": "0", "high": 1}, "low: give a number"),
        ({"low": 0, "hihg": 1}, "Did you mean 'high'"),
        ({"low": 0, "high": 1, "nominal": 2}, "nominal: 2 is outside"),
        ({"dist": "normall"}, "Did you mean 'normal'"),
        ({"dist": "normal", "mean": 0}, "sd: this key is required"),
        ({"dist": "normal", "mean": 0, "sd": 0}, "sd: must be above 0"),
        ({"dist": "lognormal", "log_mean": 7e4, "log_sd": 1}, "mean of the logarithm"),
        ({"dist": "lognormal", "log_mean": 1, "log_sd": 500}, "too large"),
        ({"dist": "triangular", "low": 0, "mode": 2, "high": 1}, "mode: must lie between"),
        ({"dist": "integer", "low": 0.5, "high": 3}, "whole number"),
        ({"dist": "randint", "low": 0, "high": 3, "nominal": 3}, "outside"),
        ({"values": ["a", "a"]}, "listed twice"),
        ({"values": ["a", "b"], "weights": [1, 0]}, "above 0"),
        (stats.norm([0, 1]), "no distribution of one number"),
    ],
)
def test_a_bad_distribution_is_refused_with_its_fix(written, message):
    with pytest.raises(InputError, match=message):
        parse_input(written)
