"""Many output columns through a few principal components, so that one fit serves them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.loop.outputs import Layout

# Each component is a column to fit and integrate.
MOST_COMPONENTS = 24
# Each output has a fit of its own, until there are more of them than this.
MOST_SEPARATE_OUTPUTS = 6
# Components are added until no column loses more than this share of its variance.
_NEGLIGIBLE_LOSS = 1e-5
# A column that loses more than this share is worth another fit.
_HARMFUL_LOSS = 1e-3
# So an output has at most four fits.
_MOST_HALVINGS = 2


@dataclass(frozen=True, eq=False)
class OutputBasis:
    """outputs[:, columns] = mean + scale * (scores @ loadings), but for the components left out.

    Columns are standardised first, because each has indices of its own however little it varies.
    `loadings` is (q, m), and the q scores' variances sum to 1. `loss` is the largest share of a
    column's variance that is left out.
    """

    columns: Integers
    mean: Floats
    scale: Floats
    loadings: Floats
    loss: float = 0.0

    @classmethod
    def of(cls, outputs: Floats, columns: Integers) -> "OutputBasis":
        chosen = outputs[:, columns]
        mean = chosen.mean(axis=0)
        # Squaring the outputs as they come could overflow, or underflow to a scale of 0.
        reach = np.abs(chosen - mean).max(axis=0)
        # A column may be flat in the runs that train, and vary only in later ones.
        flat = reach == 0
        scale = np.where(flat, 1.0, reach * ((chosen - mean) / (reach + flat)).std(axis=0))
        standard = (chosen - mean) / scale
        _, sizes, directions = linalg.svd(standard, full_matrices=False)
        held = (sizes[:MOST_COMPONENTS, None] * directions[:MOST_COMPONENTS]) ** 2 / len(chosen)
        losses = (1 - flat - held.cumsum(axis=0)).max(axis=1)
        count = min(int(np.sum(losses > _NEGLIGIBLE_LOSS)) + 1, len(losses))
        kept = directions[:count]
        signs = np.sign(kept[np.arange(count), np.abs(kept).argmax(axis=1)])
        loadings = signs[:, None] * kept * np.sqrt(len(columns))
        return cls(columns, mean, scale, loadings, float(losses[count - 1]))

    @property
    def key(self) -> str:
        """Names the fit of these columns among a block's warm starts."""
        return f"{self.columns[0]}-{self.columns[-1]}"

    def part(self, chosen: slice) -> "OutputBasis":
        """The same components, of only some of its columns."""
        figures = self.columns[chosen], self.mean[chosen], self.scale[chosen]
        return OutputBasis(*figures, self.loadings[:, chosen], self.loss)

    def standardise(self, outputs: Floats) -> Floats:
        return (outputs[..., self.columns] - self.mean) / self.scale

    def scores(self, outputs: Floats) -> Floats:
        return self.standardise(outputs) @ self.loadings.T / len(self.columns)

    def outputs(self, scores: Floats) -> Floats:
        return self.mean + self.scale * (scores @ self.loadings)

    def variances(self, covariances: Floats) -> Floats:
        """The standardised columns' variances (..., m), from the scores' (..., q, q)."""
        products = self.loadings[:, None, :] * self.loadings
        return np.tensordot(covariances, products, axes=2)


def reduce_outputs(
    outputs: Floats, layout: Layout, varying: Booleans, apart: Sequence[int] = ()
) -> list[OutputBasis]:
    """One basis for each of a few outputs, or one for many; halved where it would lose too much.

    The columns that are set `apart` share no component with the others, whose fit they would spoil.
    """

    def bases(columns: Integers, halvings: int) -> list[OutputBasis]:
        basis = OutputBasis.of(outputs, columns)
        if basis.loss <= _HARMFUL_LOSS or halvings == 0:
            return [basis]
        parts = [part for half in np.array_split(columns, 2) for part in bases(half, halvings - 1)]
        # Noise is lost however the columns are split.
        return parts if 4 * max(part.loss for part in parts) < basis.loss else [basis]

    sets = [np.flatnonzero(varying[part]) + part.start for part in layout.slices.values()]
    sets = [columns for columns in sets if columns.size]
    if len(sets) > MOST_SEPARATE_OUTPUTS:
        sets = [np.concatenate(sets)]
    sets = [split(columns, apart) for columns in sets for split in (np.setdiff1d, np.intersect1d)]
    sets = [columns.astype(np.int64) for columns in sets if columns.size]
    return [basis for columns in sets for basis in bases(columns, _MOST_HALVINGS)]
