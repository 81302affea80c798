"""Watching a block's runs as they are stored, to give up early if most of them fail.

Only the first so many runs of a fixed order are ever judged, so neither the number of workers nor
the order of arrival decides.
"""

from collections import Counter
from functools import cached_property

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.failures.giving_up import GiveUpRule, Tally
from sobol_core.loop.usage import Usage
from sobol_tasks.campaign.open_block import OpenBlock
from sobol_tasks.ledger.verdicts import is_uneven

# The runs of a block that go first, as a fair sample of it. The rest are judged with the whole.
_SAMPLE = 256
# The first of those are picked to be even over each input; later ones hardly gain from that.
_BALANCED = 32
# Each input's range is cut into this many strata for that.
_STRATA = 8
# Runs between two looks. Looking after every run would raise the rate of false alarms.
_INTERVAL = 8


class FailureWatch:
    """`rows` are the block's runs that its analysis has not had before, when it had `earlier`."""

    def __init__(
        self,
        opened: OpenBlock,
        rows: list[int],
        usage: Usage,
        rule: GiveUpRule,
        earlier: Tally | None,
    ) -> None:
        """`earlier` is None for a cheaper level, which its method may do without."""
        self._runs, self._opened, self._rows = opened.runs, opened, rows
        self._usage, self._rule, self._earlier = usage, rule, earlier
        self._stored = self._failed = 0
        self.judged: list[bytes] = []  # The first runs in order, as far as a look needed them.
        is_on_trial = not (opened.runs.has_success or opened.block.is_local)
        self._trial = min(rule.after, len(rows)) if is_on_trial else 0
        sample = min(_SAMPLE, len(rows))
        looks = [*range(_INTERVAL, sample, _INTERVAL), len(rows)]
        # No look is needed at which even a block of nothing but failures would pass.
        self._looks = [n for n in looks if earlier and rule.applies(earlier + Tally(n, n, n))]

    @cached_property
    def order(self) -> list[int]:
        """The rows in the order in which to run them."""
        if not self._trial and self._looks in ([], [len(self._rows)]):
            return self._rows
        points = self._opened.block.points[self._rows]
        first = [self._rows[place] for place in _fair_sample(points)]
        taken = set(first)
        return first + [row for row in self._rows if row not in taken]

    def ended(self) -> Tally:
        """Those of its runs that are stored, by this call or an earlier one."""
        keys = [key for row in self._rows if (key := self._opened.keys[row]) in self._runs]
        return tally_of(len(keys), self._runs.causes(keys, self._usage) if keys else Counter())

    def count(self, stored: int, failed: int) -> None:
        self._stored, self._failed = self._stored + stored, self._failed + failed

    def should_wait(self, started: int, slots: int) -> bool:
        """Whether to start no further run until those that may end the campaign are in."""
        if started <= self._stored:
            return False
        if self._trial and not self._runs.has_success:
            return started >= max(slots, self._trial)
        if not self._looks or self._earlier is None:
            return False
        so_far = self._earlier + Tally(self._stored, self._failed)
        return started >= max(slots, self._looks[0]) and self._rule.applies(so_far)

    def first_runs_failed(self) -> bool:
        """Whether a model that had never worked has failed in all of its trial runs.

        A later stage's outputs count too: one that never comes is best found before the first.
        """
        if self._trial and self._are_stored(self._trial):
            trial, self._trial = self._trial, 0
            usage = self._runs.rules.usage or Usage()
            return self._runs.causes(self.judged[:trial], usage).total() == trial
        return False

    def most_runs_failed(self) -> Tally | None:
        while self._looks and self._earlier and self._are_stored(self._looks[0]):
            keys = self.judged[: self._looks[0]]
            tally = self._earlier + tally_of(len(keys), self._runs.causes(keys, self._usage))
            if self._rule.applies(tally):
                return tally
            del self._looks[0]
        return None

    def _are_stored(self, count: int) -> bool:
        while len(self.judged) < count:
            if (key := self._opened.keys[self.order[len(self.judged)]]) not in self._runs:
                return False
            self.judged.append(key)
        return True


def tally_of(runs: int, causes: Counter[str]) -> Tally:
    return Tally(runs, causes.total(), sum(n for cause, n in causes.items() if is_uneven(cause)))


def _fair_sample(points: Floats) -> list[int]:
    """Random rows, of which the first fill each input's strata evenly, as a Latin hypercube does.

    Eight rows taken blindly would all lie in a failing two thirds of the box once in 25 times.
    """
    sample = np.random.default_rng(0).permutation(len(points))[:_SAMPLE]
    values = points[sample]
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in values.T])
    strata, inputs = ranks * _STRATA // len(sample), np.arange(points.shape[1])
    # A pick crowds its own stratum most, and those beside it a little.
    crowding = 0.5 ** np.abs(np.subtract.outer(np.arange(_STRATA), np.arange(_STRATA)))
    crowded, chosen = np.zeros((len(inputs), _STRATA)), list[int]()
    for _ in range(min(_BALANCED, len(sample))):
        costs = (crowded[inputs, strata] ** 2).sum(axis=1)
        costs[chosen] = np.inf
        chosen.append(int(costs.argmin()))
        crowded += crowding[strata[chosen[-1]]]
    return [*sample[chosen].tolist(), *np.delete(sample, chosen).tolist()]
