from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from sobol_core import testfunctions as known
from sobol_core.errors import InputError

BUILDERS = [
    getattr(known, name) for name in known.__all__ if name not in ("KnownFunction", "noisy")
]


@pytest.mark.parametrize("build", [*BUILDERS, lambda: known.noisy(known.ishigami())])
def test_the_exact_indices_are_those_of_the_model(build):
    function = build()
    space, count = function.space, 2**14
    a, b = np.hsplit(stats.qmc.Sobol(2 * space.dimension, rng=1).random(count), 2)

    def outputs(columns):
        mixed = np.where(np.isin(np.arange(space.dimension), columns), b, a)
        return function.model(space.columns(space.from_unit(mixed)))

    at_a, at_b = outputs([]), outputs(range(space.dimension))
    assert at_a.var() == pytest.approx(function.variance, rel=0.03)
    for factor in space.factors:
        mixed = outputs(factor.columns)
        found = np.corrcoef(mixed, at_b)[0, 1], 1 - np.corrcoef(mixed, at_a)[0, 1]
        exact = function.exact("first", factor.name), function.exact("total", factor.name)
        assert found == pytest.approx(exact, abs=0.02)


def test_ishigami_has_its_closed_forms():
    function, pi = known.ishigami(), np.pi
    variance = 49 / 8 + pi**4 / 50 + pi**8 / 1800 + 0.5
    assert function.variance == pytest.approx(variance, rel=1e-7)
    assert function.exact("first", "x2") == pytest.approx(49 / 8 / variance, abs=1e-7)
    assert function.exact("second", "x1", "x3") == pytest.approx(8 * pi**8 / 22_500 / variance)


@pytest.mark.parametrize(
    ("build", "kind", "published"),
    [
        (known.g_function, "total", [0.7871, 0.2422, 0.0343, 0.0105]),
        (known.bratley, "first", [0.6529, 0.1791, 0.0370, 0.0133, 0.0015, 0.0015]),
        (known.sobol_levitan, "total", [0.5477, 0.4342, 0.3136, 0.1985, 0.1039, 0.0406]),
    ],
)
def test_the_papers_tables_are_met(build, kind, published):
    function = build()
    found = [function.exact(kind, name) for name in function.inputs]
    assert found[: len(published)] == pytest.approx(published, abs=1e-4)


def test_an_ordered_group_has_closed_indices_with_the_others():
    function = known.ordered_bratley()
    closed = [function.exact("closed", *pair) for pair in combinations(["x1", "x2", "x3+x4"], 2)]
    assert closed == pytest.approx([0.9904, 0.5139, 0.3700], abs=1e-4)
    with pytest.raises(InputError, match="no input or group"):
        function.exact("first", "x3")
