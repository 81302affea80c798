import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sobol_core.designs.schedule import Doubling
from sobol_core.designs.sobol import sobol_points, sobol_positions

seeds = st.integers(0, 2**32)


def test_the_unscrambled_points_are_scipys_in_natural_order():
    positions, index = sobol_positions(40, 0, 256), np.arange(256)
    points = sum((positions >> digit & 1) / 2 ** (digit + 1) for digit in range(8))
    expected = stats.qmc.Sobol(40, scramble=False).random(256)
    np.testing.assert_array_equal(points[index ^ index >> 1], expected)


@given(seeds, st.integers(1, 9), st.integers(0, 200), st.integers(0, 50))
def test_any_rows_and_columns_are_part_of_one_design(seed, dimension, start, count):
    part = sobol_points(seed, dimension, start, start + count)
    np.testing.assert_array_equal(part, sobol_points(seed, 9, 0, 256)[start:, :dimension][:count])
    assert ((part > 0) & (part < 1)).all()


@given(seeds, st.integers(0, 8))
def test_scrambling_keeps_the_net(seed, digits):
    points = sobol_points(seed, 6, 0, 2**digits)
    for strata in (points * 2**digits).astype(int).T:
        assert sorted(strata) == list(range(2**digits))
    for across in range(digits + 1):
        boxes = (points[:, :2] * [2**across, 2 ** (digits - across)]).astype(int)
        assert len(np.unique(boxes, axis=0)) == 2**digits


def test_every_point_is_uniform_and_the_error_is_owens():
    designs = np.array([sobol_points(seed, 2, 0, 16) for seed in range(400)])
    assert stats.kstest(designs[:, 11].ravel(), "uniform").pvalue > 0.01
    assert abs(np.corrcoef(designs[:, 11].T)[0, 1]) < 0.15
    # Independent jitter in each of n strata gives the mean a variance of 1 / (12 n^3).
    assert 0.85 < designs.mean(axis=1).var() * 12 * 16**3 < 1.15


@given(st.integers(1, 16), st.sampled_from([1, 8, 512]), st.integers(0, 60))
def test_a_schedule_leaves_no_gap_and_only_powers_of_two(units, first, count):
    schedule, lengths = Doubling(units, first), [0] * units
    for increment in range(count):
        start, stop = schedule.span(increment)
        assert start == lengths[schedule.unit(increment)]
        assert stop.bit_count() == 1
        lengths[schedule.unit(increment)] = stop
    assert schedule.rows_before(count) == sum(lengths)
