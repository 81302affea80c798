import numpy as np
import pytest

from sobol_core.failures.giving_up import GiveUpRule, Tally
from sobol_tasks.campaign.watch import _fair_sample


@pytest.mark.parametrize("dimension", [2, 6, 20])
def test_the_first_runs_reach_each_third_of_every_input(dimension):
    missed = 0
    for seed in range(50):
        points = np.random.default_rng(seed).random((128, dimension))
        first = points[_fair_sample(points)[:8]]
        missed += np.sum(first.min(axis=0) > 1 / 3) + np.sum(first.max(axis=0) < 2 / 3)
    assert missed / (50 * 2 * dimension) < 0.002  # 0.04 for rows taken blindly.


def test_a_search_is_stopped_by_uneven_series_but_not_by_a_failing_region():
    rule = GiveUpRule(is_search=True)
    assert rule.applies(Tally(32, 30, 30))
    assert not rule.applies(Tally(32, 30), is_finished=True)
    assert GiveUpRule().applies(Tally(32, 30))
    assert not GiveUpRule().applies(Tally(3000, 2250), is_finished=True)
