"""Tuning the minor inputs together, once the search on the others has little left to gain."""

import numpy as np
import pytest

from sobol_core.calibration.problem.domain import Domain
from sobol_core.calibration.screening.tuning import Moves, Parabolas, Tuning
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver
from sobol_core.presentation.stages.calibration import CalibrationView
from tests.core.calibration.loop import reloaded
from tests.core.calibration.test_release import many, screen


def tuned(loss, space, base, planned):
    """All the moves of a tuning of every input, in blocks of 4."""
    units, rng = [factor.columns for factor in space.factors], np.random.default_rng(0)
    moves = Moves(*np.empty((2, 0, len(base))), np.empty(0))
    for made in range(0, planned, 4):
        tuning = Tuning(base=base, loss=0, units=units, least=0, planned=planned, made=made)
        points = tuning.points(space, moves, 4, 100, rng)
        bases = np.tile(base, (len(points), 1))
        moves = moves.joined(Moves(bases, points, loss(points) - loss(bases)))
    return moves


def test_with_runs_enough_the_regression_finds_each_parabolas_minimum():
    rng, space = np.random.default_rng(0), InputSpace.parse(many(3))
    points, bases, centres = rng.random((40, 3)), np.zeros((40, 3)), np.array([0.2, 0.65, 1.5])
    changes = ((points - centres) ** 2 - centres**2) @ [1, 2, 0.5]
    fitted = Parabolas.fit(Domain(space, range(3), bases[0]), Moves(bases, points, changes))
    places, gains = fitted.minima(fitted.mean)
    assert places == pytest.approx([0.2, 0.65, 1])
    assert gains == pytest.approx([0.04, 0.845, 1], abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_fewer_runs_than_inputs_gain_most_of_what_there_is(seed):
    rng = np.random.default_rng(seed)
    base, centres, weights = rng.random(40), rng.random(40), rng.exponential(size=40)

    def loss(points):
        return (points - centres) ** 2 @ weights

    assert tuned(loss, InputSpace.parse(many(40)), base, 32).changes.min() < -0.6 * loss(base)


def test_its_runs_keep_to_integers_labels_and_groups_and_go_on_after_failures():
    inputs = many(4) | {"n": {"dist": "integer", "low": 0, "high": 5}}
    inputs["kind"] = {"dist": "categorical", "values": ["p", "q", "r"]}
    groups = [{"inputs": ["x0", "x1"], "kind": "ordered"}]
    space = InputSpace.parse(inputs, [*groups, {"inputs": ["x2", "x3"], "kind": "fractions"}])

    def loss(points):
        return np.where(points[:, 5] == 2, np.nan, points[:, [0, 2, 4]] @ [1, 1, 0.2])

    moves = tuned(loss, space, np.array([0.5, 0.6, 0.5, 0.5, 3, 0]), 24)
    assert Domain(space, range(6), moves.bases[0]).contains(moves.points).all()
    assert np.nanmin(moves.changes) < -1


def tilted_bowl(x):
    """Fixing the 22 minor inputs at 0.5 costs 0.0011."""
    minor = sum(x[name] for name in x if name not in ("x3", "x17"))
    return (x["x3"] - 0.2) ** 2 + (x["x17"] - 0.7) ** 2 + 1e-4 * minor


def test_the_tuned_run_is_the_answer_and_the_ranges_stay_the_searchs():
    keys = {"max_runs": 72, "batch": 12, "exclude": "x0"}
    made, screened = screen(tilted_bowl, many(), {}, **keys)
    optimiser = made.optimiser(screened)
    history, stop = MemoryDriver([tilted_bowl], made.space).run(optimiser)
    summary = optimiser.result(history, stop)
    assert summary.best.objective == history.outputs.min() < 0.0005
    assert summary.best.objective == pytest.approx(tilted_bowl(summary.best.inputs))
    assert [row.input for row in summary.near_optimal.ranges] == ["x3", "x17"]
    moved = [name for name, value in summary.best.inputs.items() if value != 0.5]
    assert {*summary.selected} == {*moved} == many().keys() - summary.fixed.keys()
    decisions = {row.name: row.decision for row in summary.screening.inputs}
    assert {decisions[name] for name in summary.selected[2:]} == {"tuned"}
    assert (summary.fixed["x0"], summary.doubts) == (0.5, ())
    rows = next(CalibrationView(summary=summary).tables()).rows
    assert [row[0] for row in rows if row[1] == "tuned"] == list(summary.selected[2:])
    again = made.optimiser(screened).propose(reloaded(history, history.step - 1))
    np.testing.assert_array_equal(again.points, history.blocks[-1].points)


def test_a_target_that_only_tuning_reaches_ends_the_calibration():
    keys = {"max_runs": 72, "batch": 12, "target": 0.001}
    made, screened = screen(tilted_bowl, many(), {}, **keys)
    history, stop = MemoryDriver([tilted_bowl], made.space).run(made.optimiser(screened))
    assert stop.by == "target"
    assert (
        history.blocks[-1].outputs.min()
        <= 0.001
        < history.outputs[: -len(history.blocks[-1])].min()
    )


def test_a_fit_that_misses_precise_data_takes_up_whole_groups():
    times = np.linspace(0, 1, 60)
    shapes = np.cos(np.pi * np.outer(np.arange(22), times)) * np.r_[1, 1, [0.01] * 20][:, None]

    def model(x):
        return np.column_stack(list(x.values())) @ shapes

    values = np.random.default_rng(0).uniform(0.1, 0.9, 22) @ shapes
    observations = {"values": {"y": values}, "errors": {"y": 1e-3}}
    made, screened = screen(model, many(22), {}, observations=observations, batch=4, range_runs=0)
    optimiser = made.optimiser(screened)
    history, stop = MemoryDriver([model], made.space).run(optimiser)
    assert (stop.by, optimiser.estimate(history).runs.domain.fixed) == ("tolerance", [])
