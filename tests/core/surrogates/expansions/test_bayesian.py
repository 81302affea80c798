import json
from itertools import combinations

import numpy as np
import pytest
from scipy import optimize, special, stats

from sobol_core.designs.sobol import sobol_points
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.expansions import active, credible
from sobol_core.surrogates.expansions.bayesian import (
    FieldFit,
    LinearModel,
    covariance_after,
    load_field,
)
from sobol_core.surrogates.expansions.eigenfunctions import Fields, InputField
from sobol_core.surrogates.expansions.expansion import shares
from sobol_core.surrogates.expansions.lengths import estimate_lengths

SPACE = InputSpace.parse(dict.fromkeys("abc", (0, 1)))
POINTS = sobol_points(0, 3, 0, 300)
VALUES = np.sin(5 * POINTS[:, :1]) + POINTS[:, :1] * np.abs(4 * POINTS[:, 1:2] - 2)
PARTS = [Part((0,)), Part((1,), total=True), Part((2,)), Part((1,), shapley=True)]


def model_of(terms, trend=0):
    return LinearModel.truncated(Fields.of(SPACE, "matern32", trend).basis([0.5] * 3), terms)


@pytest.fixture(scope="module")
def fit():
    return FieldFit.of(model_of(30), POINTS[:30], VALUES[:30])


def component_of(fit):
    counted = shares(SPACE, fit.multi_indices, PARTS)
    coefficients = credible.Coefficients(fit.posterior.covariance[1:, 1:], counted)
    return credible.Component(coefficients, fit.coefficients[:, 0], fit.posterior.scale[0, 0])


def simulate(components, draws=100_000):
    rng, parts, whole = np.random.default_rng(5), 0, 0
    for c in components:
        drawn = rng.multivariate_normal(c.mean, c.variance * c.coefficients.covariance, draws)
        parts, whole = parts + drawn**2 @ c.coefficients.shares.T, whole + (drawn**2).sum(axis=1)
    return parts / whole[:, None]


@pytest.fixture(scope="module")
def problem(fit):
    gradients = np.pad(credible.gradients([component_of(fit)])[0].T, [(1, 0), (0, 0)])
    return fit.posterior.covariance, gradients, fit.model.rows(POINTS[30:130])


def index_covariance(problem, chosen):
    covariance, gradients, rows = problem
    planned = rows.at(np.array(chosen))
    information = (
        np.linalg.inv(covariance) + planned.functions.T / planned.noise @ planned.functions
    )
    return gradients.T @ np.linalg.solve(information, gradients)


@pytest.mark.parametrize("trend", [0, 2])
@pytest.mark.parametrize(
    "distribution", [stats.uniform(2, 3), stats.norm(5, 2), stats.lognorm(1), stats.triang(0.2)]
)
def test_canonical_extensions_are_orthonormal_under_the_distribution(distribution, trend):
    basis = Fields(InputSpace.parse({"x": distribution}), "matern32", trend).basis([0.5])
    scores = np.linspace(-6, 6, 2001)
    weights = stats.norm.pdf(scores) * (scores[1] - scores[0])
    table = basis.tabulate(distribution.ppf(special.ndtr(scores))[:, None]).values[:7]
    np.testing.assert_allclose(table * weights @ table.T, np.eye(7), atol=1e-3)


def test_the_eigenfunctions_rebuild_the_kernel():
    field = Fields.of(SPACE, "matern52", 1).field(0, 0.5)
    x = np.linspace(0, 1, 9)
    rebuilt = field(x).T * field.eigenvalues @ field(x)
    np.testing.assert_allclose(field.prior_covariance(x), rebuilt, atol=1e-6)
    np.testing.assert_allclose(field.prior_variance(x), rebuilt.diagonal(), atol=1e-6)


def test_truncation_gives_the_papers_25_terms():
    listed = zip("0011021203042130514230615", "0101202130402315041326051", strict=True)
    basis = Fields(InputSpace.parse(dict.fromkeys("ab", (0, 1))), "matern32", 2).basis([0.5] * 2)
    found = LinearModel.truncated(basis, 25).multi_indices
    assert sorted([[0, 0], *found.tolist()]) == sorted([int(i), int(j)] for i, j in listed)


def test_categories_get_the_same_functions_whatever_the_rounding():
    nodes, weights = np.arange(4.0), np.full(4, 0.25)
    one, other = (
        InputField(nodes, weights + 1e-16 * shift, "matern32", 0.5, 0, categorical=True)(nodes)
        for shift in (0, np.array([1, -2, 0, 1]))
    )
    np.testing.assert_allclose(one @ one.T / 4, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(one, other, atol=1e-9)


def test_the_posterior_is_that_of_kriging_with_the_truncated_kernel(fit):
    functions, noise = fit.rows
    kernel = functions[:, 1:] * fit.model.eigenvalues[1:] @ functions[:, 1:].T + np.diag(noise)
    solved = np.linalg.solve(kernel, np.column_stack([np.ones(30), VALUES[:30]]))
    mean = solved[:, 1].sum() / solved[:, 0].sum()
    weights = solved[:, 1] - mean * solved[:, 0]
    expected = fit.model.eigenvalues[1:] * (weights @ functions[:, 1:])
    np.testing.assert_allclose(fit.posterior.mean[:, 0], np.r_[mean, expected], atol=1e-6)
    assert fit.posterior.scale[0, 0] == pytest.approx(weights @ (VALUES[:30, 0] - mean) / 29, 1e-5)


def test_recursive_updates_match_a_refit_both_ways(fit):
    posterior = fit.posterior
    for k in range(30, 40):
        posterior = posterior.updated(fit.model.rows(POINTS[[k]]), VALUES[[k]])
    longer = FieldFit.of(fit.model, POINTS[:40], VALUES[:40])
    for figure in ("mean", "covariance", "scale"):
        expected = getattr(longer.posterior, figure)
        np.testing.assert_allclose(getattr(posterior, figure), expected, atol=1e-10)
    shorter = longer.without([np.arange(30, 40)])
    np.testing.assert_allclose(shorter.predict(POINTS), fit.predict(POINTS), atol=1e-9)


def test_a_stored_fit_with_a_trend_predicts_the_same():
    fit = FieldFit.of(model_of(40, trend=2), POINTS[:60], VALUES[:60])
    loaded = load_field(json.loads(json.dumps(fit.to_data())), SPACE)
    np.testing.assert_allclose(loaded.predict(POINTS), fit.predict(POINTS))


def test_lengths_follow_the_inputs_roles_and_noise_is_seen():
    fields = Fields.of(SPACE, "matern32", 0)
    y = np.sin(12 * POINTS[:80, :1]) + POINTS[:80, 1:2]
    (fast, slow, inert), nugget = estimate_lengths(fields, POINTS[:80], y)
    assert fast < slow < inert
    noisy = y + 0.2 * np.random.default_rng(0).normal(size=y.shape)
    assert estimate_lengths(fields, POINTS[:80], noisy)[1] > 100 * nugget


def test_imhofs_integral_gives_the_non_central_f_distribution():
    weights, centres = np.r_[[1 / 3] * 3, [-2 / 8] * 8], np.r_[2, np.zeros(10)]
    found = credible.probability_negative(weights, centres)
    assert found == pytest.approx(stats.ncf.cdf(2, 3, 8, 4), abs=1e-5)


@pytest.mark.parametrize("aggregate", [False, True])
def test_the_exact_distribution_and_its_shortest_intervals_match_simulation(fit, aggregate):
    components = [own := component_of(fit)]
    if aggregate:
        components += [credible.Component(own.coefficients, own.mean[::-1] / 2, 3 * own.variance)]
    drawn = np.sort(simulate(components), axis=0)
    intervals = credible.shortest_intervals(components, 0.95).T
    for term, (low, high) in enumerate(intervals):
        own = drawn[:, term]
        below = [credible.probability_below(components, term, r) for r in own[10_000::40_000]]
        np.testing.assert_allclose(below, [0.1, 0.5, 0.9], atol=0.005)
        assert np.mean((low <= own) & (own <= high)) == pytest.approx(0.95, abs=0.004)
        assert high - low == pytest.approx(np.min(own[95_000:] - own[:5000]), rel=0.02)


def test_the_normal_approximation_matches_simulation_once_the_posterior_is_narrow():
    components = [component_of(FieldFit.of(model_of(40), POINTS, VALUES))]
    drawn = simulate(components, 20_000)
    found = credible.normal_intervals(components, 0.9)[:, :2]
    np.testing.assert_allclose(found, np.quantile(drawn, [0.05, 0.95], axis=0)[:, :2], atol=1e-3)


@pytest.mark.parametrize(
    ("criterion", "loss"),
    [("D", np.linalg.det), ("A", np.trace), ("MV", lambda omega: omega.diagonal().max())],
)
def test_a_design_step_is_the_best_and_predicts_the_variance_of_a_refit(problem, criterion, loss):
    chosen = active.greedy_design(*problem, 3, criterion).tolist()
    plan = active.PlannedRuns(*problem)
    for step, candidate in enumerate(chosen):
        others = [k for k in range(100) if k not in chosen[:step]]
        losses = [loss(index_covariance(problem, [*chosen[:step], k])) for k in others]
        assert candidate == others[np.argmin(losses)]
        plan.add(candidate)
    rows = [*range(30), *(30 + np.array(chosen))]
    refit = FieldFit.of(model_of(30), POINTS[rows], VALUES[rows]).posterior.covariance
    np.testing.assert_allclose(plan.index_covariance, problem[1].T @ refit @ problem[1], rtol=1e-7)


def test_exchange_finds_the_best_small_design_and_improves_a_larger_one(problem):
    few = (*problem[:2], problem[2].at(np.arange(12)))
    best = min(combinations(range(12), 3), key=lambda rows: np.trace(index_covariance(few, rows)))
    assert sorted(active.exchange_design(*few, 3, "A")) == list(best)
    greedy, exchanged = (
        np.trace(index_covariance(problem, design(*problem, 25, "A")))
        for design in (active.greedy_design, active.exchange_design)
    )
    assert exchanged < 0.999 * greedy


def test_the_measure_is_optimal_and_its_design_beats_random_ones(problem):
    covariance, gradients, rows = problem

    def loss(weights):
        spread = rows._replace(noise=rows.noise / np.maximum(10 * weights, 1e-12))
        return np.trace(gradients.T @ covariance_after(covariance, spread) @ gradients)

    weights = active.optimal_measure(*problem, 10)
    for towards in np.eye(100)[::3]:
        line = optimize.minimize_scalar(
            lambda t, towards=towards: loss((1 - t) * weights + t * towards),
            bounds=(0, 0.2),
            options={"xatol": 0.01},
        )
        assert loss(weights) <= 1.005 * line.fun
    chosen = active.measure_design(*problem, 10, "A")
    found = np.trace(index_covariance(problem, chosen))
    rng = np.random.default_rng(0)
    random = [np.trace(index_covariance(problem, rng.permutation(100)[:10])) for _ in range(50)]
    assert len(set(chosen)) == 10
    assert loss(weights) <= found < min(random)


def test_the_prior_criterion_is_the_expectation_of_the_local_one():
    model = model_of(12)
    counted, eigenvalues = shares(SPACE, model.multi_indices, PARTS), model.eigenvalues[1:]
    drawn = np.random.default_rng(0).normal(size=(50_000, len(eigenvalues))) * eigenvalues**0.5
    contrasts = counted - (counted @ eigenvalues / eigenvalues.sum())[:, None]
    expected = sum((drawn * row).T @ (drawn * row) for row in contrasts) / len(drawn)
    gradients = active.prior_gradients(eigenvalues, counted)
    np.testing.assert_allclose(gradients @ gradients.T, expected, atol=0.02 * expected.max())
