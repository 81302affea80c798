import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from sobol_core.errors import InputError
from sobol_core.inputs.parsing import parse_input
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.expansions.polynomials import (
    bounded_polynomials_of,
    jacobi,
    polynomials_of,
)
from sobol_core.surrogates.expansions.tensor import TensorBasis
from sobol_core.surrogates.expansions.truncation import (
    candidate_set,
    hyperbolic_set,
    largest_products,
)

CONTINUOUS = {
    "uniform": stats.uniform(3, 2),
    "loguniform": stats.loguniform(1e-3, 10),
    "normal": stats.norm(7e4, 2e3),
    "lognormal": stats.lognorm(1.5),
    "beta": stats.beta(2, 5, -1, 3),
    "arcsine": stats.beta(0.5, 0.5),
    "gamma": stats.gamma(3, 1, 2),
    "exponential": stats.expon(),
    "triangular": stats.triang(0.3),
    "truncnormal": stats.truncnorm(-1, 3),
    "weibull": stats.weibull_min(2.5),
    "cauchy": stats.cauchy(),
    "pareto": stats.pareto(1.5),
    "student": stats.t(3),
}
DISCRETE = {
    "two values": stats.randint(0, 2),
    "forty values": stats.randint(-5, 35),
    "binomial": stats.binom(12, 0.1),
    "poisson": stats.poisson(3),
    "rare event": stats.bernoulli(0.001),
    "heavy": stats.nbinom(0.2, 0.05),
}


def cube(dimension):
    return TensorBasis.polynomial(InputSpace.parse({f"x{i}": (0, 1) for i in range(dimension)}))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_distribution_gets_orthonormal_functions(name):
    distribution = CONTINUOUS[name]
    scores = np.linspace(-8, 8, 3001)
    values = np.where(
        scores < 0, distribution.ppf(special.ndtr(scores)), distribution.isf(special.ndtr(-scores))
    )
    parsed = parse_input(distribution)
    for family in filter(None, [polynomials_of(parsed), bounded_polynomials_of(parsed)]):
        table = family(values)[:5]
        gram = integrate.simpson(table * table[:, None] * stats.norm.pdf(scores), x=scores)
        np.testing.assert_allclose(gram, np.eye(5), atol=1e-4)


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_distribution_gets_orthonormal_functions(name):
    distribution = parse_input(DISCRETE[name])
    values = np.arange(*(distribution.ppf(np.array([0.0, 1.0])) + np.array([0, 1])))
    for family in filter(
        None, [polynomials_of(distribution), bounded_polynomials_of(distribution)]
    ):
        table = family(values)
        assert len(table) >= min(len(values), 8)
        gram = table * distribution.frozen.pmf(values) @ table.T
        np.testing.assert_allclose(gram, np.eye(len(table)), atol=1e-6)


def test_an_integer_too_wide_to_list_is_integrated():
    family = polynomials_of(parse_input(stats.randint(0, 10**9)))
    nodes, weights = special.roots_legendre(20)
    table = family((nodes + 1) * 5e8)[:8]
    np.testing.assert_allclose(table * weights / 2 @ table.T, np.eye(8), atol=1e-6)


def test_categories_get_a_complete_basis_of_degree_one():
    weights = [0.5, 0.05, 0.25, 0.2]
    distribution = parse_input({"dist": "categorical", "values": list("abcd"), "weights": weights})
    family = polynomials_of(distribution)
    table = family(np.arange(4.0))
    np.testing.assert_allclose(table * weights @ table.T, np.eye(4), atol=1e-12)
    assert family.degrees.tolist() == [0, 1, 1, 1]


def test_the_classical_distributions_get_their_classical_polynomials():
    x, k = np.linspace(0.05, 0.95, 7), 9
    expected = {
        stats.uniform(): special.eval_legendre(k, 2 * x - 1) * math.sqrt(2 * k + 1),
        stats.norm(): special.eval_hermitenorm(k, x) / math.sqrt(math.factorial(k)),
        stats.gamma(3): -special.eval_genlaguerre(k, 2, x) / math.sqrt(math.comb(k + 2, k)),
    }
    for distribution, values in expected.items():
        np.testing.assert_allclose(
            polynomials_of(parse_input(distribution))(x)[k], values, rtol=1e-9
        )


@given(st.floats(0.2, 30), st.floats(0.2, 30))
def test_jacobi_polynomials_are_orthonormal_to_the_last_degree(p, q):
    nodes, weights = special.roots_jacobi(40, q - 1, p - 1)
    table = jacobi(np.asarray, p, q)((nodes + 1) / 2)
    np.testing.assert_allclose(table * weights @ table.T / weights.sum(), np.eye(31), atol=1e-7)


@given(st.integers(1, 4), st.integers(1, 6), st.sampled_from([0.4, 0.75, 1.0]))
def test_truncation_lists_what_a_full_search_finds(dimension, degree, q):
    grid = np.indices((degree + 1,) * dimension).reshape(dimension, -1).T[1:]
    expected = grid[(grid**q).sum(axis=1) <= degree**q + 1e-9]
    assert sorted(hyperbolic_set(cube(dimension), degree, q).tolist()) == expected.tolist()


def test_an_astronomical_set_is_refused():
    assert len(candidate_set(cube(8), 5)) == math.comb(13, 5) - 1
    with pytest.raises(InputError, match="over 20,000 candidate terms"):
        candidate_set(cube(100), 30)


def test_equal_eigenvalues_are_kept_or_dropped_together():
    eigenvalues = [np.array([1, 0.3, 0.01])] * 4
    assert len(largest_products(eigenvalues, 6, limit=100)) == 4 + 6
    assert len(largest_products(eigenvalues, 6, limit=8)) == 4
