"""How evenly a design fills the unit cube (Gilquin 2016, chapter 1)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, spatial
from scipy.stats import qmc

from sobol_core.errors import InputError

__all__ = ["Criteria", "design_criteria"]

# The spanning tree is found among all pairs of points.
MAX_POINTS = 5000


class Criteria(NamedTuple):
    """Low discrepancies mean uniform; a high `maximin`, and long edges of like length, regular."""

    l2_star: float
    centred: float
    maximin: float
    tree_mean: float
    tree_sd: float


def design_criteria(points: ArrayLike) -> Criteria:
    """The criteria of (n, d) points in the unit cube.

    They are the L2-star and centred L2 discrepancies (neither squared), the smallest distance
    between two points, and the mean and standard deviation of the minimum spanning tree's edges.
    """
    design = np.asarray(points, dtype=float)
    if design.ndim != 2 or design.shape[1] == 0 or not 2 <= len(design) <= MAX_POINTS:
        raise InputError(f"give an (n, d) array of 2 to {MAX_POINTS:,} points.", "points")
    if not ((design >= 0) & (design <= 1)).all():
        raise InputError("scale every coordinate to lie between 0 and 1.", "points")
    # SciPy's own criterion has no spread, and takes a distance of zero for a missing edge.
    distinct = np.unique(design, axis=0)
    distances = sparse.csr_array(np.triu(spatial.distance.cdist(distinct, distinct)))
    edges = sparse.csgraph.minimum_spanning_tree(distances).data
    edges = np.pad(edges, (0, len(design) - 1 - len(edges)))
    return Criteria(
        l2_star=float(qmc.discrepancy(design, method="L2-star")),
        centred=float(np.sqrt(qmc.discrepancy(design, method="CD"))),
        maximin=float(edges.min()),
        tree_mean=float(edges.mean()),
        tree_sd=float(edges.std()),
    )
