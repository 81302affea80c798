"""A design that is continued after an edit follows the new distribution."""

import numpy as np
import pytest
from scipy import stats

from sobol_core.inputs.space import InputSpace
from sobol_core.reuse.continued import ContinuedDesign
from sobol_core.reuse.density import density_ratio
from sobol_core.reuse.inheritance import EarlierDesign, best_candidates, inherited_block
from sobol_core.reuse.placing import place

SQUARE = InputSpace.parse({"a": (0, 1), "b": (0, 1)})
PEAKED = {"dist": "triangular", "low": 0, "mode": 0.2, "high": 1}


def continued(space, seed, earlier=SQUARE):
    points = earlier.from_unit(np.random.default_rng(seed).random((64, earlier.dimension)))
    candidates = best_candidates(space, [EarlierDesign(earlier, points)])
    return ContinuedDesign(space, seed, inherited_block(space, seed, candidates, points[:0]))


@pytest.mark.parametrize("rows", [16, 96])
@pytest.mark.parametrize("a", [(0, 0.5), (0, 2), (0.5, 1.5), PEAKED])
def test_any_first_rows_follow_the_new_distribution(a, rows):
    space = InputSpace.parse({"a": a, "b": (0, 1)})
    designs = [continued(space, seed).first_rows(rows) for seed in range(60)]
    pooled = np.concatenate([design.points[:, 0] for design in designs])
    assert stats.kstest(pooled, space.distributions[0].frozen.cdf).pvalue > 1e-3
    assert np.mean([len(design.inherited) for design in designs]) > min(rows, 64) / 3


def test_the_design_is_nested():
    design = continued(InputSpace.parse({"a": (0, 2), "b": (0, 1)}), 0)
    np.testing.assert_array_equal(design.first_rows(200).points[:7], design.first_rows(7).points)


def test_the_density_ratio_of_a_new_correlation_averages_one():
    tied = InputSpace.parse(
        {"a": (0, 1), "b": (0, 1)}, [{"inputs": ["a", "b"], "correlation": 0.3}]
    )
    points = tied.from_unit(np.random.default_rng(0).random((100_000, 2)))
    assert density_ratio(SQUARE, tied, points).mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("inputs", "inside"),
    [
        ({"a": (0, 0.5), "wood": ["oak", "ash"]}, [True, False, False]),
        ({"a": (0, 1), "wood": "elm"}, [False, False, True]),
        ({"a": (0, 1)}, [False] * 3),
        ({"a": (0, 1), "wood": "oak", "k": (0, 2)}, [False] * 3),
        ({"a": (0, 1), "wood": "oak", "k": {"low": 0, "high": 2, "was": 1}}, [True, True, False]),
        ({"a": (0, 1), "wood": "oak", "k": {"low": 0, "high": 2, "was": 3}}, [False] * 3),
    ],
)
def test_which_runs_lie_inside(inputs, inside):
    runs = {"a": [0.1, 0.9, 0.2], "wood": ["oak", "oak", "elm"]}
    assert place(InputSpace.parse(inputs), runs).inside.tolist() == inside
