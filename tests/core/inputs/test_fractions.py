"""Groups of fractions, against rejection sampling and analytic indices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

from sobol_core import InputError, analyze, estimate, minimize
from sobol_core.inputs.space import InputSpace

SOIL = {"sand": (0.2, 0.7), "silt": (0.1, 0.5), "clay": (0.05, 0.4)}
# On the whole simplex, a member is Beta(1, 2), with the variance 1/18. That of z is 1/12.
SIMPLEX = dict.fromkeys("abcz", (0, 1))
GROUP = [{"inputs": ["a", "b", "c"], "kind": "fractions", "name": "mix"}]


def fractions(inputs):
    return InputSpace.parse(inputs, [{"inputs": list(inputs), "kind": "fractions"}])


@pytest.mark.parametrize(
    "ranges", [SOIL.values(), [(0, 0.3)] * 4, [(0, 1), (0.01, 0.011), (0, 0.2), (0.1, 0.9), (0, 1)]]
)
def test_the_distribution_is_that_of_rejection_sampling(ranges):
    rng, (low, high) = np.random.default_rng(0), np.transpose(list(ranges))
    space = fractions({f"x{i}": bounds for i, bounds in enumerate(ranges)})
    ours = space.from_unit(rng.random((20_000, len(low))))
    drawn = rng.uniform(low, high, (400_000, len(low)))
    drawn[:, -1] = 1 - drawn[:, :-1].sum(axis=1)
    drawn = drawn[(low[-1] <= drawn[:, -1]) & (drawn[:, -1] <= high[-1])]
    for direction in (*np.eye(len(low)), rng.normal(size=len(low))):
        assert stats.ks_2samp(ours @ direction, drawn @ direction).pvalue > 1e-3


def test_fifty_members_follow_their_beta_distribution():
    space = fractions({f"x{i}": (0, 1) for i in range(50)})
    points = space.from_unit(np.random.default_rng(0).random((5000, 50)))
    assert min(stats.kstest(points[:, i], stats.beta(1, 49).cdf).pvalue for i in (0, 25, 49)) > 1e-3


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(0, 0.3), st.floats(0.01, 0.7)), min_size=2, max_size=7))
def test_every_point_sums_to_one_within_the_ranges_and_maps_back(members):
    low, high = np.cumsum(np.transpose(members), axis=0)
    assume(low.sum() < 0.99 and high.sum() > 1.01)
    space = fractions({f"x{i}": bounds for i, bounds in enumerate(zip(low, high, strict=True))})
    unit = np.random.default_rng(0).random((50, len(low)))
    points = np.vstack([space.from_unit(np.vstack([unit, unit.round()])), space.nominal])
    np.testing.assert_allclose(points.sum(axis=1), 1, atol=1e-12)
    assert ((low <= points) & (points <= high)).all()
    np.testing.assert_allclose(space.to_unit(points[:50])[:, :-1], unit[:, :-1], atol=1e-6)


def holds_the_true_share(result):
    row = result.indices.query("kind == 'first'").iloc[0]
    return row.inputs == ("mix",) and row.low <= 0.4 <= row.high < row.low + 0.2


@pytest.mark.parametrize("method", ["auto", "saltelli", "replicated"])
def test_the_groups_index(method):
    keys = {"method": method, "tolerance": 0.05, "max_runs": 20_000}
    assert holds_the_true_share(estimate(lambda x: x["c"] + x["z"], SIMPLEX, groups=GROUP, **keys))


def test_a_table_of_mixtures_is_analysed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.dirichlet([1, 1, 1], 150), columns=list("abc"))
    table = table.assign(z=rng.random(150)).eval("y = c + z")
    result = analyze(table, "y", SIMPLEX, groups=GROUP)
    assert holds_the_true_share(result)
    assert not result.doubts


@pytest.mark.parametrize(
    ("target", "best"), [((0.5, 0.2, 0.3), (0.5, 0.2, 0.3)), ((0.6, 0.5, 0), (0.525, 0.425, 0.05))]
)
def test_a_search_keeps_the_sum_and_finds_the_best_mixture(target, best):
    def distance(x):
        np.testing.assert_allclose(sum(x[name] for name in SOIL), 1, atol=1e-12)
        return sum((x[name] - aim) ** 2 for name, aim in zip(SOIL, target, strict=True))

    groups = [{"inputs": list(SOIL), "kind": "fractions"}]
    result = minimize(distance, SOIL, groups=groups, max_runs=25, start={"clay": 0.3})
    assert list(result.inputs.values()) == pytest.approx(best, abs=0.005)


def test_a_stated_nominal_value_stays():
    space = fractions(SOIL | {"clay": {"low": 0.05, "high": 0.4, "nominal": 0.1}})
    assert (space.nominal[2], space.nominal.sum()) == pytest.approx((0.1, 1))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"a": (0, 1)}, "from 2 to 50"),
        ({"a": (10, 60), "b": (40, 90)}, "plain range within 0 to 1"),
        ({"a": (0, 0.4), "b": (0, 0.6)}, "between 0 and 1, which leaves them no room"),
        ({n: {"low": 0, "high": 1, "nominal": 0.1} for n in "ab"}, "nominal values sum to 1"),
    ],
)
def test_mistakes(inputs, message):
    with pytest.raises(InputError, match=message):
        fractions(inputs)
