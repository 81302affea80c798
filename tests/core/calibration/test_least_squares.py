"""The search for fits to observations, against closed forms and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import sobol_core
from sobol_core.calibration.least_squares.evidence import Verdict, judge
from sobol_core.calibration.least_squares.misfits import Misfits
from sobol_core.calibration.least_squares.search import LeastSquaresSearch
from sobol_core.calibration.least_squares.state import FitState
from sobol_core.calibration.least_squares.trust_region import least_squares_step
from sobol_core.calibration.search.ego import Ego
from sobol_core.calibration.search.taylor import TaylorModel
from sobol_core.errors import InputError
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import Block, History, Stop
from tests.core.calibration.loop import calibrate, distinct, plan, reloaded

TIMES = np.linspace(0, 1, 40)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(len(TIMES))
DECAY = {"size": (0, 4), "rate": {"dist": "loguniform", "low": 0.3, "high": 30}, "base": (-1, 1)}
WAVE = {"size": (0.5, 3), "frequency": (3, 45)}


def decay(x):
    return x["size"][:, None] * np.exp(-np.outer(x["rate"], TIMES)) + x["base"][:, None]


def wave(x):
    return x["size"][:, None] * np.sin(np.outer(x["frequency"], TIMES))


def at(model, inputs, point):
    return model(dict(zip(inputs, np.array(point, float)[:, None], strict=True)))[0]


def observing(values, error=0.05, **keys):
    errors = {"errors": {"y": error}} if error else {}
    return {"observations": {"values": {"y": values}, **errors, **keys}, "range_runs": 0}


DECAYED = at(decay, DECAY, [3, 6, 0.4]) + NOISE
WAVED = at(wave, WAVE, [2, 37]) + NOISE
BEST = optimize.least_squares(lambda p: at(decay, DECAY, p) - DECAYED, [3, 6, 0.4]).x


def answer(optimiser, history):
    found = optimiser.estimate(history)
    return found.runs.points[found.best.run]


def test_the_model_learns_quadratic_residuals():
    rng = np.random.default_rng(0)
    slopes, bends = rng.normal(size=(2, 30)), rng.normal(size=(3, 30))

    def changes(s):
        return s @ slopes + np.column_stack([s**2, s.prod(axis=1)]) @ bends

    steps, step, centre = rng.uniform(-0.1, 0.1, (12, 2)), np.array([0.05, -0.08]), np.ones(30)
    model = TaylorModel.fit(steps, np.zeros(12), centre, changes(steps))
    exact = np.sum((centre + changes(step[None])) ** 2)
    assert np.sum(model.residuals(step) ** 2) == pytest.approx(exact, rel=1e-5)
    differences = optimize.approx_fprime(step, model.residuals, 1e-6)
    assert model.jacobian(step) == pytest.approx(differences, abs=1e-4)


@pytest.mark.parametrize("radius", [0.2, 5.0])
def test_a_step_is_the_least_within_the_ball_and_the_box(radius):
    rng = np.random.default_rng(1)
    slopes, values, ends = rng.normal(size=(9, 5)), rng.normal(size=9), np.full(5, 0.12)
    step, gain = least_squares_step(
        lambda s: values + slopes @ s, lambda _: slopes, radius, (-ends, ends)
    )
    exact = optimize.minimize(
        lambda s: np.sum((values + slopes @ s) ** 2),
        np.zeros(5),
        bounds=optimize.Bounds(-ends, ends),
        constraints={"type": "ineq", "fun": lambda s: radius**2 - s @ s},
    )
    assert step == pytest.approx(exact.x, abs=2e-3)
    assert gain == pytest.approx(values @ values - exact.fun, rel=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        observing(DECAYED),
        observing(DECAYED, None),
        observing(DECAYED, None, metric="nse"),
        observing(DECAYED) | {"batch": 4},
    ],
)
def test_an_easy_fit_is_one_descent(keys):
    optimiser, history, stop = calibrate(decay, DECAY, **keys)
    assert answer(optimiser, history) == pytest.approx(BEST, rel=1e-3)
    assert (stop.by, len(history.blocks[0])) == ("tolerance", 4)
    assert history.runs <= 32
    assert distinct(history.points)


@pytest.mark.parametrize("error", [0.05, None])
def test_a_bottom_that_does_not_fit_is_left_for_the_right_basin(error):
    keys = observing(WAVED, error) | {"start": {"frequency": 8}}
    optimiser, history, stop = calibrate(wave, WAVE, **keys)
    assert answer(optimiser, history) == pytest.approx([2, 37], abs=0.05)
    assert stop.by == "tolerance"


@pytest.mark.parametrize(
    ("missed", "verdict"),
    [
        (0 * TIMES, Verdict.NOISE),
        (0.5 * np.sin(70 * TIMES), Verdict.PATTERNED),
        (np.eye(len(TIMES))[30], Verdict.UNKNOWN),
    ],
    ids=["nothing", "a quick oscillation", "a narrow peak"],
)
def test_a_missed_feature_is_not_taken_for_noise(missed, verdict):
    keys = observing(DECAYED + missed, None) | {"start": dict(zip(DECAY, BEST, strict=True))}
    optimiser, history, _ = calibrate(decay, DECAY, **keys, max_runs=4)
    found = optimiser.estimate(history)
    assert judge(Misfits(found.runs, found.ego.objective, 0), 0) is verdict


def test_a_wild_guess_spoils_neither_the_fit_nor_its_ranges():
    def growth(x):
        return x["size"][:, None] * np.exp(np.outer(x["rate"], TIMES))

    inputs = {"size": (0.1, 10), "rate": (0, 50)}
    values = at(growth, inputs, [2, 3]) + 6 * NOISE
    exact = optimize.least_squares(lambda p: at(growth, inputs, p) - values, [2, 3])
    rise = 2 * exact.cost * 2 / 38 * stats.f.ppf(0.95, 2, 38)
    widths = 2 * np.sqrt(rise * np.linalg.inv(exact.jac.T @ exact.jac).diagonal())
    found = sobol_core.minimize(
        growth, inputs, observations={"values": {"y": values}}, start={"rate": 40}
    )
    assert found.status == "converged"
    assert list(found.inputs.values()) == pytest.approx(exact.x, rel=1e-3)
    assert list(found.ranges.high - found.ranges.low) == pytest.approx(widths, rel=0.1)


def test_it_resumes_at_any_step_and_a_short_budget_is_no_convergence():
    keys = observing(WAVED) | {"start": {"frequency": 8}}
    _, history, _ = calibrate(wave, WAVE, **keys)
    for step, block in enumerate(history.blocks):
        again = plan(WAVE, **keys).optimiser().propose(reloaded(history, step))
        assert np.array_equal(again.points, block.points)
    _, short, stop = calibrate(wave, WAVE, **keys, max_runs=15)
    assert (short.runs, stop.by) == (15, "budget")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, y: y.round(3),
        lambda x, y: np.where(x["size"][:, None] < 2.5, np.nan, y),
        lambda x, y: np.where(sum(x.values())[:, None] * 1e7 % 1 > 0.8, np.nan, y),
    ],
    ids=["rounded", "failing around the guess", "failing at random"],
)
def test_awkward_runs_do_not_stop_it(spoil):
    optimiser, history, stop = calibrate(lambda x: spoil(x, decay(x)), DECAY, **observing(DECAYED))
    assert answer(optimiser, history) == pytest.approx(BEST, rel=0.01)
    assert stop.by == "tolerance"


def test_stored_runs_spare_the_first_probes():
    _, earlier, _ = calibrate(decay, DECAY, **observing(1.05 * DECAYED))
    optimiser, history, _ = calibrate(decay, DECAY, earlier=earlier, **observing(DECAYED))
    assert answer(optimiser, history) == pytest.approx(BEST, rel=1e-3)
    assert len(history.blocks[0]) == 1
    assert history.runs < earlier.runs / 2


def test_it_goes_on_from_a_history_that_ego_began():
    made = plan(DECAY, **observing(DECAYED))
    ours = made.optimiser().estimate(History()).ego
    ego, history = Ego(ours.settings, ours.domain, ours.objective, 0), History()
    for _ in range(3):
        history = MemoryDriver([decay], made.space).evaluate(history, ego.propose(history))
    optimiser, history, stop = calibrate(decay, DECAY, history, **observing(DECAYED))
    assert answer(optimiser, history) == pytest.approx(BEST, rel=1e-3)
    assert stop.by == "tolerance"


def test_free_workers_get_other_points_than_those_being_run():
    optimiser, history, _ = calibrate(decay, DECAY, **observing(DECAYED))
    history, pending = reloaded(history, 2), np.empty((0, 3))
    for _ in range(6):
        block = optimiser.propose(replace(history, pending=pending if len(pending) else None))
        pending = np.vstack([pending, block.points])
        unfinished = Block(block.points[:0], block.state).evaluated(history.outputs[:0])
        history = history.extended(unfinished)
    assert distinct(np.vstack([history.points, pending]))


def test_no_bottom_is_declared_on_slopes_whose_runs_have_not_ended():
    slopes, inputs, model = linear(2)
    # The guess is the optimum, but only probes from close by can show that.
    misfit = np.linalg.svd(slopes)[0][:, -1]
    made = plan(inputs, **observing(misfit, 1e-3), initial_runs=3)
    optimiser, driver = made.optimiser(), MemoryDriver([model], made.space)
    history = driver.evaluate(History(), optimiser.propose(History()))
    probes = optimiser.propose(history)
    assert FitState.after(driver.evaluate(history, probes)).bottom is None
    assert isinstance(optimiser.propose(replace(history, pending=probes.points)), Stop)


def linear(size):
    slopes = np.random.default_rng(size).normal(size=(size + 10, size))
    inputs = {f"x{i}": (-2, 2) for i in range(size)}
    return slopes, inputs, lambda x: np.column_stack(list(x.values())) @ slopes.T


def test_regularisation_is_ridge_regression_and_the_objective_stays_the_misfit():
    slopes, inputs, model = linear(4)
    values, weight = slopes.sum(axis=1), 80.0
    ridge = np.linalg.solve(slopes.T @ slopes + weight / 4**2 * np.eye(4), slopes.T @ values)
    found = sobol_core.minimize(model, inputs, **observing(values, 1.0), regularisation=weight)
    assert list(found.inputs.values()) == pytest.approx(ridge, abs=1e-3)
    assert found.objective == pytest.approx(np.sum((slopes @ ridge - values) ** 2), rel=1e-2)
    plain, pulled = (plan(inputs, **observing(values), regularisation=w) for w in (0, weight))
    assert plain.optimiser().identity != pulled.optimiser().identity


def test_more_inputs_than_kriging_takes():
    slopes, inputs, model = linear(120)
    keys = observing(slopes.sum(axis=1), None)
    found = sobol_core.minimize(model, inputs, **keys, max_runs=140)
    assert list(found.inputs.values()) == pytest.approx(np.ones(120), abs=1e-4)
    assert found.status == "converged"
    assert found.ranges.identified.all()


@pytest.mark.parametrize(
    ("inputs", "keys", "message"),
    [
        (DECAY, {"minimize": "y"}, "needs observations"),
        (DECAY, observing(DECAYED) | {"noisy": True}, "cannot be used with noisy"),
        (DECAY | {"base": {"dist": "integer", "low": 0, "high": 3}}, observing(DECAYED), "'base'"),
    ],
)
def test_other_problems_keep_ego_and_refuse_regularisation(inputs, keys, message):
    search = plan(inputs, **keys).optimiser().estimate(History()).ego
    assert not isinstance(search, LeastSquaresSearch)
    with pytest.raises(InputError, match=f"regularisation.*{message}"):
        plan(inputs, **keys, regularisation=1).optimiser()
