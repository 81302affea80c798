"""The contract of every sensitivity method. A method's tests subclass `MethodContract`."""

import json
from typing import ClassVar

import numpy as np
import pytest

from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.sensitivity import SensitivitySummary
from sobol_core.sensitivity.registry import build_method, parse_settings
from sobol_core.surrogates.stored import load_surrogate
from tests.core.sensitivity.shuffled import run_shuffled

INPUTS = {"a": (0, 1), "b": (-1, 2), "c": (10, 20)}
SPACE = InputSpace.parse(INPUTS)


def model(x):
    return np.sin(4 * x["a"]) + np.abs(x["b"] - 0.3) * (1 + x["a"]) + 0.02 * x["c"]


def cheap_model(x):
    return 0.8 * model(x) + 0.3 * x["a"]


def as_stored(history, steps):
    """The first blocks as a ledger gives them back: fresh objects, with nothing remembered."""
    blocks = [
        Block(b.points.copy(), json.loads(json.dumps(b.state)), b.level).evaluated(b.outputs.copy())
        for b in history.blocks[:steps]
    ]
    return History(tuple(blocks), history.layout) if blocks else History()


class MethodContract:
    """Give a class-scoped `settings` fixture whose small `max_runs` buys a few steps."""

    costs = (1.0,)
    # Iterative fits amplify the rounding of a shifted output; closed formulas do not.
    invariance_tolerance = 1e-6
    to_place_an_edge: ClassVar = {}

    def build(self, settings, **changes):
        parsed = parse_settings({"tolerance": 0, **settings, **changes})
        return build_method(parsed, SPACE, 3, self.costs)

    def run(self, method, convert=lambda y, x: y, history=None):
        models = [lambda x, f=f: convert(f(x), x) for f in (model, cheap_model)]
        return MemoryDriver(models, SPACE).run(method, history)

    @pytest.fixture(scope="class")
    @classmethod
    def finished(cls, settings):
        contract = cls()
        method = contract.build(settings)
        return method, *contract.run(method)

    def test_budget_is_never_exceeded(self, finished):
        method, history, stop = finished
        assert stop.status == "budget"
        assert history.step >= 2
        assert method.remaining(history) >= -1e-9

    def test_resume_at_any_step_proposes_the_same_block(self, settings, finished):
        method, history, _ = finished
        for step, block in enumerate(history.blocks):
            again = self.build(settings).propose(as_stored(history, step))
            np.testing.assert_array_equal(again.points, block.points)
            assert (again.state, again.level) == (block.state, block.level)
        resumed, stored = self.build(settings), as_stored(history, history.step)
        assert isinstance(resumed.propose(stored), Stop)
        expected = method.estimate(history).indices.records()
        assert resumed.estimate(stored).indices.records() == expected

    def test_the_likely_points_are_the_next_ones_and_fit_the_budget(self, settings, finished):
        _, history, _ = finished
        method = self.build(settings)
        for step, block in enumerate(history.blocks):
            likely = method.likely_points(as_stored(history, step), block, 50)
            later = [point for each in history.blocks[step + 1 :] for point in each.points]
            assert len(likely) <= 50
            assert {point.tobytes() for point in likely} <= {point.tobytes() for point in later}

    def test_arrival_order_and_batch_size_do_not_matter(self, settings, finished, tmp_path):
        """On a real ledger, whose runs are stored in random order, a random number at a time."""
        method, history, _ = finished
        analysis = run_shuffled(self.build(settings), INPUTS, (model, cheap_model), tmp_path)
        np.testing.assert_array_equal(analysis.history.points, history.points)
        assert analysis.result.indices.records() == method.estimate(history).indices.records()

    def test_shifting_and_scaling_the_output_changes_no_index(self, settings, finished):
        method, history, _ = finished
        moved = history.mapped("moved", history.layout, lambda y: 1e7 - 250 * y)
        expected, found = method.estimate(history), self.build(settings).estimate(moved)
        for figure in ("estimate", "low", "high"):
            np.testing.assert_allclose(
                getattr(found.indices, figure),
                getattr(expected.indices, figure),
                atol=self.invariance_tolerance,
            )

    def test_a_larger_budget_goes_on_from_the_stored_runs(self, settings, finished):
        _, history, _ = finished
        method = self.build(settings, max_runs=2 * settings["max_runs"] + 1)
        block = method.propose(as_stored(history, history.step))
        known = {(b.level, point.tobytes()) for b in history.blocks for point in b.points}
        assert not any((block.level, point.tobytes()) in known for point in block.points)

    def test_results_are_strict_json_with_ordered_bounds(self, finished):
        method, history, stop = finished
        summary = SensitivitySummary.of(
            method.settings, method.estimate(history), history.runs, stop
        ).to_data()
        json.dumps([summary, method.diagnostics(history)], allow_nan=False)
        assert summary["indices"]
        assert all(row["low"] <= row["estimate"] <= row["high"] for row in summary["indices"])

    def test_a_surrogate_survives_being_stored(self, finished):
        method, history, _ = finished
        surrogate = method.surrogate(history)
        assert (surrogate is None) == (settings_are_model_free(method.settings))
        if surrogate is not None:
            data = json.loads(json.dumps(surrogate.to_data(), allow_nan=False))
            points = SPACE.from_unit(np.random.default_rng(1).random((5, 3)))
            loaded = load_surrogate(data, SPACE)
            np.testing.assert_allclose(loaded.predict(points), surrogate.predict(points), atol=1e-6)

    def test_failed_runs_are_left_out_and_reported(self, settings):
        method = self.build(settings)
        history, _ = self.run(method, lambda y, x: np.where(x["c"] > 19.2, np.nan, y))
        estimate = method.estimate(history)
        assert np.isfinite(estimate.indices.estimate).all()
        assert estimate.indices.estimate.size
        assert any("runs failed" in warning for warning in estimate.warnings)

    def failing(self, settings, fails):
        """The answer for y = a + b, with both scaled to (0, 1), by kind and input."""

        def solver(y, x):
            a, b = x["a"], (x["b"] + 1) / 3
            return np.where(fails(a, b), np.nan, a + b)

        runs = 8000 if settings_are_model_free(self.build(settings).settings) else 48
        method = self.build(settings, max_runs=runs, **self.to_place_an_edge)
        estimate = method.estimate(self.run(method, solver)[0])
        rows = [row for row in estimate.indices.records() if row["kind"] in ("first", "total")]
        assert rows
        return estimate, {(row["kind"], *row["inputs"]): row for row in rows}

    def test_a_failing_half_is_left_out_of_the_indices(self, settings):
        estimate, rows = self.failing(settings, lambda a, b: a > 0.5)
        assert not estimate.doubts
        assert any("failed, with a between 0.5" in warning for warning in estimate.warnings)
        for (_, name), row in rows.items():
            exact = {"a": 0.2, "b": 0.8, "c": 0}[name]
            assert is_not_wrong(row, exact)
            assert not row["low"] < 0.5 < row["high"], "the whole box's index must be ruled out"

    def test_a_slanted_edge_is_allowed_for_or_doubted(self, settings):
        """On the triangle a + b < 1, Var y = 1/18, E[y | a] = (1 + a) / 2 and Var a = 1/18."""
        estimate, rows = self.failing(settings, lambda a, b: a + b > 1)
        assert bool(estimate.doubts) == settings_are_model_free(self.build(settings).settings)
        assert any("set by a and b." in warning for warning in estimate.warnings)
        for (kind, name), row in rows.items():
            exact = 0 if name == "c" else {"first": 0.25, "total": 0.75}[kind]
            assert is_not_wrong(row, exact)
            assert estimate.doubts or row["estimate"] == pytest.approx(exact, abs=0.07)

    def test_a_constant_output_gets_a_warning_and_no_index(self, settings):
        method = self.build(settings)
        history, _ = self.run(method, lambda y, x: np.full_like(y, 7.0))
        estimate = method.estimate(history)
        assert estimate.indices.records() == []
        assert any("constant" in warning for warning in estimate.warnings)

    def test_several_outputs_get_indices_each_and_together(self, settings, finished):
        _, history, _ = finished
        layout = type(history.layout)((("y", None), ("flat", None), ("series", 2)))
        wide = history.mapped("wide", layout, lambda y: np.hstack([y, 0 * y + 1, 2 * y, y**2]))
        records = self.build(settings).estimate(wide).indices.records()
        assert {row["output"] for row in records} == {"y", "series[0]", "series[1]", "*"}


def is_not_wrong(row, exact):
    """Within twice the half-width: on one seed, a 95% interval may itself just miss."""
    return abs(row["estimate"] - exact) <= row["high"] - row["low"] + 1e-3


def settings_are_model_free(settings):
    return settings.method in ("replicated", "saltelli", "morris")
