import pytest

from sobol_tasks.compute.pace import Pace
from sobol_tasks.models.messages import FunctionRecipe, Outcome


def settled_size(call_seconds, vectorized=False, command=None):
    pace = Pace(None if command else FunctionRecipe("model.py:f", vectorized))
    for _ in range(20):
        pace.observe([Outcome(duration=call_seconds(pace.size) / pace.size)] * pace.size)
    return pace.size


@pytest.mark.parametrize("vectorized", [False, True])
def test_cheap_runs_go_together_and_expensive_ones_alone(vectorized):
    assert settled_size(lambda runs: runs * 1e-3, vectorized) == pytest.approx(200, abs=2)
    assert settled_size(lambda runs: runs * 60, vectorized) == 1


def test_a_command_always_goes_alone():
    assert settled_size(lambda runs: runs * 1e-3, command=["solver"]) == 1


def test_a_vectorized_call_with_a_fixed_cost_gets_many_rows():
    assert settled_size(lambda runs: 10 + runs * 0.01, vectorized=True) >= 256


def test_one_long_run_is_not_taken_for_the_rule_but_a_share_of_them_is():
    pace = Pace(None)
    for seconds in (1000, 10, 12):
        pace.observe([Outcome(duration=seconds)])
    assert pace.long_run == 12
    for seconds in [10, 10, 10, 10, 900] * 10:
        pace.observe([Outcome(duration=seconds)])
    assert pace.long_run == 900
