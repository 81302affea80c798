"""Keeping a sensitivity method's runs within the constraints on inputs.

Every method needs its own design, on the inputs' whole distributions. So a forbidden point x is run
at an allowed one T(x), and the method is shown the result as that of x: it analyses f(T(x)). T
reads and moves only the inputs that constraints use, which screening never fixes. The others stay
independent of them, so their total indices are the model's own over the allowed points T(x).
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import BaseModel, JsonValue

from sobol_core.arrays import Floats
from sobol_core.calibration.constraints.system import Constraints
from sobol_core.calibration.problem.allowed import AllowedRegion
from sobol_core.calibration.problem.domain import Domain
from sobol_core.errors import InputError
from sobol_core.loop.history import Block, EvaluatedBlock, History

# The only key of such a block's state.
_KEY = "folded"
# The mean of this many allowed points lies well inside the region, if that is convex.
_CENTRE_POINTS = 256
# Halvings that find the edge: enough for a region a millionth as wide as the inputs' ranges.
_HALVINGS = 30


class _Asked(BaseModel):
    """The method's own `state`, and the `values` that it gave the `rows` that were moved."""

    state: dict[str, JsonValue]
    rows: list[int]
    values: list[list[float]]


def is_folded(block: Block) -> bool:
    """Whether its points may be other than those of its method's design."""
    return _KEY in block.state


class Folding:
    """Moves `columns` towards a point inside the region. Another `identity` means another T.

    The user's `start` has a part in it only if the region cannot be found without it.
    """

    def __init__(self, constraints: Constraints, columns: Collection[int], start: Floats) -> None:
        space, own = constraints.space, sorted(columns)
        self.identity: dict[str, object] = {"limits": sorted(c.text for c in constraints.on_inputs)}
        self.region = AllowedRegion(constraints, Domain(space, own, space.nominal), {})
        try:
            self.region.check()
        except InputError:
            self.region = AllowedRegion(constraints, Domain(space, own, start), {})
            self.identity["start"] = start[own].tolist()
        self.domain = self.region.domain
        inside = self.region.sample(_CENTRE_POINTS, np.random.default_rng(0))
        # Labels have no mean, and that of a ring is not in it.
        options = np.vstack([inside.mean(axis=0), inside])
        options = options[self.region.holds(options)]
        self._centre = options[np.linalg.norm(options - inside.mean(axis=0), axis=1).argmin()]

    def folded(self, block: Block) -> Block:
        """The block to run, whose state keeps what was asked for."""
        points, columns = block.points.copy(), np.array(self.domain.columns)
        rows = np.flatnonzero(~self.region.constraints.allow(points))
        values = points[np.ix_(rows, columns)]
        if len(rows):
            inside = self._inside(self.domain.encode(points[rows]))
            points[np.ix_(rows, columns)] = self.domain.decode(inside)[:, columns]
        asked = _Asked(state=dict(block.state), rows=rows.tolist(), values=values.tolist())
        return replace(block, points=points, state={_KEY: asked.model_dump()})

    def unfolded(self, history: History) -> History:
        """The runs as the method asked for them."""

        def as_asked(block: EvaluatedBlock) -> EvaluatedBlock:
            asked, points = _Asked.model_validate(block.state[_KEY]), block.points.copy()
            if asked.rows:
                points[np.ix_(asked.rows, self.domain.columns)] = asked.values
            return replace(block, points=points, state=asked.state)

        def whole() -> History:
            blocks = tuple(block.memo(self, partial(as_asked, block)) for block in history.blocks)
            return History(blocks, history.layout)

        return history.memo(self, whole)

    def warnings(self, history: History) -> tuple[str, ...]:
        if not (moved := sum(len(block.state[_KEY]["rows"]) for block in history.blocks)):
            return ()
        return (
            f"{moved:,} of the design's {history.runs:,} points violate the calibration's "
            "constraints on inputs, and were moved inside them before they were run. The indices "
            f"describe the model with that move, so those of {', '.join(self.domain.names)} are "
            "not the model's own. For these, use a study without the constraints.",
        )

    def _inside(self, forbidden: Floats) -> Floats:
        """Coordinates between the centre and each of these, at least halfway to the edge.

        The further beyond the edge a point is, the further within it lands. So T is continuous,
        and runs do not gather on the edge, where a model is often at its worst.
        """
        rays = forbidden - self._centre
        edge = np.zeros((len(rays), 1))
        for step in 0.5 ** np.arange(1, _HALVINGS + 1):
            edge += step * self.region.holds(self._centre + (edge + step) * rays)[:, None]
        mirrored = self._centre + edge * (1 + edge) / 2 * rays
        return np.where(self.region.holds(mirrored)[:, None], mirrored, self._centre + edge * rays)
