from functools import partial
from itertools import combinations, islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sobol_core.designs import stacked
from sobol_core.designs.galois import field_tables, prime_power
from sobol_core.designs.pairing import partner_columns
from sobol_core.designs.replicated import LatinDesign, SobolDesign, unit_points
from sobol_core.designs.schedule import Doubling
from sobol_core.designs.simplex import subdivided_simplex
from sobol_core.inputs.space import Factor
from sobol_core.loop.history import generator

streams = st.integers(0, 2**32).map(lambda seed: partial(generator, seed))
NESTED = [LatinDesign, partial(LatinDesign, collision_free=True), SobolDesign]
ARRAYS = [stacked.algebraic_blocks, stacked.accept_reject_blocks]
GROUPED = [Factor("a", (0,)), Factor("g", (3, 1), "ordered"), Factor("h", (2, 4))]


def lone(count):
    return [Factor(str(column), (column,)) for column in range(count)]


def sides(design, factors, increments):
    return np.hstack([np.split(unit_points(design, factors, n), 2) for n in increments])


def rows(array):
    return sorted(map(tuple, array.tolist()))


def strata_counts(values, order):
    return np.unique((values * order).astype(int), axis=0, return_counts=True)[1].tolist()


@pytest.mark.parametrize("build", NESTED)
@given(streams, st.integers(1, 6), st.integers(1, 3), st.integers(1, 4))
def test_a_nested_design_is_replicated_and_latin_at_every_step(build, rng, count, units, steps):
    design = build(lone(count), rng, Doubling(units, 8))
    left, right = sides(design, lone(count), range(units - 1, units * steps, units))
    assert len(left) == 4 << steps
    for column in range(count):
        assert sorted(left[:, column]) == sorted(right[:, column])
        assert strata_counts(left[:, column], len(left)) == [1] * len(left)


@given(streams, st.integers(2, 8), st.integers(0, 2))
def test_collision_free_rows_share_at_most_one_value(rng, count, increment):
    design = LatinDesign(lone(count), rng, Doubling(1, 8), collision_free=True)
    left, right = sides(design, lone(count), [increment])
    assert (left[:, None] == right).sum(axis=2).max() == 1


@given(streams, st.integers(3, 6), st.integers(1, 5))
def test_the_additive_design_adds_latin_blocks_in_new_cells(rng, count, blocks):
    design = stacked.StackedDesign(lone(count), rng, stacked.additive_blocks(rng, 8, count))
    left, right = sides(design, lone(count), range(blocks))
    for column in range(count):
        assert sorted(left[:, column]) == sorted(right[:, column])
        assert strata_counts(left[:, column], 8) == [blocks] * 8
        assert len(set(left[:, column])) == 8 * blocks
    assert set(strata_counts(left, 8) + strata_counts(right, 8)) == {1}


@pytest.mark.parametrize("source", ARRAYS)
@given(streams, st.sampled_from([4, 5, 7, 8, 9]), st.integers(1, 3))
def test_stacked_arrays_have_strength_two_and_replicate_every_pair(source, rng, order, blocks):
    design = stacked.StackedDesign(lone(5), rng, source(rng, order, 5))
    left, right = sides(design, lone(5), range(blocks))
    for pair in combinations(range(5), 2):
        assert rows(left[:, pair]) == rows(right[:, pair])
        assert strata_counts(left[:, pair], order) == [blocks] * order**2
    assert set(strata_counts(left, order) + strata_counts(right, order)) == {1}


def test_the_cosets_fill_the_grid_and_then_run_out():
    rng = partial(generator, 0)
    blocks = list(stacked.algebraic_blocks(rng, 4, 4))
    assert len(blocks) == 4**2
    assert len(np.unique(np.vstack([block.levels.left for block in blocks]), axis=0)) == 4**4
    assert len(list(stacked.additive_blocks(rng, 4, 3))) == 4**2
    assert 1 <= len(list(islice(stacked.accept_reject_blocks(rng, 3, 3), 9))) <= 3


@given(streams)
def test_a_group_is_replicated_as_a_whole(rng):
    designs = [build(GROUPED, rng, Doubling(1, 8)) for build in NESTED]
    designs.append(stacked.StackedDesign(GROUPED, rng, stacked.algebraic_blocks(rng, 5, 3)))
    for design in designs:
        left, right = sides(design, GROUPED, range(3))
        for factor in GROUPED:
            assert rows(left[:, factor.columns]) == rows(right[:, factor.columns])


@pytest.mark.parametrize("order", [2, 7, 8, 9, 16, 25, 27])
def test_the_tables_are_those_of_a_field(order):
    add, times = field_tables(order)
    a, b, c = np.ix_(*[np.arange(order)] * 3)
    assert (times[a, add[b, c]] == add[times[a, b], times[a, c]]).all()
    assert (times[a, times[b, c]] == times[times[a, b], c]).all()
    assert (np.sort(times[1:], axis=1) == np.arange(order)).all()
    assert (np.sort(add, axis=1) == np.arange(order)).all()


def test_prime_powers_are_recognised():
    assert [n for n in range(2, 18) if not prime_power(n)] == [6, 10, 12, 14, 15]


@given(st.integers(0, 2**32), st.integers(1, 70), st.sampled_from([2, 3, 4, 80]))
def test_simplex_points_ascend_and_lie_in_different_sub_simplices(seed, count, dimension):
    points = subdivided_simplex(np.random.default_rng(seed), count, dimension)
    assert (np.diff(points) >= 0).all()
    side = next(side for side in range(1, 71) if side**dimension >= count)
    cells, within = np.divmod(points * side, 1)
    assert len(np.unique(np.hstack([cells, within.argsort(axis=1)]), axis=0)) == count


def test_simplex_points_are_uniform():
    rng = np.random.default_rng(0)
    points = np.vstack([subdivided_simplex(rng, 20, 3) for _ in range(200)])
    for rank in range(3):
        assert stats.kstest(points[:, rank], stats.beta(rank + 1, 3 - rank).cdf).pvalue > 0.01


@pytest.mark.parametrize("count", [4, 8])
def test_matched_sobol_rows_do_not_keep_other_inputs_in_step(count):
    assert len(set(partner_columns(count)) - set(range(count))) == count
    design = SobolDesign(lone(count), partial(generator, 0), Doubling(1, 512))
    left, right = sides(design, lone(count), [0])
    for matched in range(count):
        one, other = (side[side[:, matched].argsort()] - 0.5 for side in (left, right))
        correlations = 12 * (one * other).mean(axis=0)
        assert np.abs(np.delete(correlations, matched)).max() < 0.1
