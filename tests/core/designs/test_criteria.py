import numpy as np
import pytest

from sobol_core.designs.criteria import design_criteria
from sobol_core.designs.sobol import sobol_points
from sobol_core.errors import InputError


def test_midpoints_of_a_line_have_the_known_criteria():
    found = design_criteria((np.arange(10)[:, None] + 0.5) / 10)
    assert found == pytest.approx((1200**-0.5, 1200**-0.5, 0.1, 0.1, 0), abs=1e-9)


def test_a_repeated_point_is_an_edge_of_length_zero():
    found = design_criteria([[0, 0], [0, 0], [0.3, 0.4], [0.3, 0.5]])
    assert found[2:] == pytest.approx((0, 0.2, np.std([0, 0.5, 0.1])))


def test_sobol_points_beat_random_ones():
    net = design_criteria(sobol_points(0, 3, 0, 256))
    random = design_criteria(np.random.default_rng(0).random((256, 3)))
    assert net.l2_star < random.l2_star / 2
    assert net.tree_mean > random.tree_mean


@pytest.mark.parametrize(
    "points", [[0.1, 0.2], [[0.1], [1.2]], [[0.1], [np.nan]], np.zeros((5001, 1))]
)
def test_what_is_no_design_is_refused(points):
    with pytest.raises(InputError, match="points"):
        design_criteria(points)
