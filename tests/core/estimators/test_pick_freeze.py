import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sobol_core.estimators.residual_pick_freeze import Batches, Slots, batch_size
from sobol_core.estimators.slots import THIRD, A, mix, slot_sources
from sobol_core.inputs.space import InputSpace
from sobol_core.results.indices import Term
from sobol_core.testfunctions import ishigami


def test_a_group_changes_as_a_whole_in_hybrids_and_mirrors():
    space = InputSpace.parse(dict.fromkeys("xyz", (0, 1)), [{"inputs": ["z", "x"]}])
    samples = np.array([[[1.0, 2, 3]], [[4, 5, 6]], [[7, 8, 9]]])
    plain = [[1, 2, 3], [4, 5, 6], [4, 2, 6], [1, 5, 3]]
    for mirror, more in {
        None: [],
        A: [[1, 5, 3], [4, 2, 6]],
        THIRD: [[7, 5, 9], [4, 8, 6]],
    }.items():
        assert mix(samples, slot_sources(space, mirror)).tolist() == [plain + more]


@pytest.mark.parametrize(("names", "distinct"), [("x", 2), ("xy", 4), ("xyz", 8)])
def test_no_point_of_a_residual_row_is_run_twice(names, distinct):
    space = InputSpace.parse(dict.fromkeys(names, (0, 1)))
    slots = Slots(space, [Term("closed", tuple(names[:2]))])
    (row,) = slots.mix(np.zeros((1, len(names))), np.ones((1, len(names))))
    assert len(slots) == len(np.unique(row, axis=0)) == distinct


@given(st.integers(64, 10**8))
def test_rows_make_sixteen_to_thirty_one_batches(rows):
    assert 16 <= rows // batch_size(rows) <= 31


def test_pick_freeze_rows_estimate_every_kind_of_index():
    function, rng = ishigami(), np.random.default_rng(0)
    pair = ("x1", "x3")
    terms = [
        Term("first", ("x1",)),
        Term("total", ("x3",)),
        Term("second", pair),
        Term("closed", pair),
    ]
    slots, space = Slots(function.space, terms), function.space
    points = slots.mix(*(space.from_unit(rng.random((32_000, 3))) for _ in "ab"))
    values = function.model(space.columns(points.reshape(-1, 3))).reshape(32_000, -1, 1) - 3
    values[rng.random(values.shape) < 0.05] = np.nan
    pieces = [Batches.of(slots.samples(part, 0 * part[:, 0])) for part in np.split(values, 32)]
    figures = Batches.merged(pieces, range(32), 2).figures(None, 0.99)
    errors = figures.estimate[0] - [function.exact(term.kind, *term.inputs) for term in terms]
    assert np.all(np.abs(errors) < figures.half_width[0])
    assert figures.half_width.max() < 0.04
