"""When so many runs fail that more of them would waste the budget."""

from dataclasses import dataclass

from scipy.special import bdtr

# The rule is not asked before this many runs, unless a study says otherwise.
GIVE_UP_AFTER = 8
# A model that runs in less of the box than this is more likely broken than bounded.
_FAIR_SHARE = 0.2
# A search goes to the edge of a failing region on purpose, and may begin far inside one.
_FAIR_SHARE_OF_A_SEARCH = 0.05
# The chance of so few successes from a model that does run in a fair share of the box.
_SIGNIFICANCE = 0.05
# With fewer runs, a finished stage's share of successes is mostly luck.
_FEWEST_RUNS_AT_THE_END = 10


@dataclass(frozen=True)
class Tally:
    """`uneven` counts those of the `failed` runs whose series had another length than most."""

    runs: int = 0
    failed: int = 0
    uneven: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.runs + other.runs, self.failed + other.failed, self.uneven + other.uneven)


@dataclass(frozen=True)
class GiveUpRule:
    """A one-sided binomial test of the share of runs that succeed, from run `after` on."""

    after: int = GIVE_UP_AFTER
    is_search: bool = False

    def applies(self, tally: Tally, *, is_finished: bool = False) -> bool:
        """A finished stage is judged by its plain share, as no more evidence will come."""
        runs, succeeded = tally.runs, tally.runs - tally.failed
        if runs < self.after:
            return False
        if self.is_search and bdtr(succeeded, runs, _FAIR_SHARE_OF_A_SEARCH) < _SIGNIFICANCE:
            return True
        good = runs - tally.uneven if self.is_search else succeeded
        if is_finished and runs >= _FEWEST_RUNS_AT_THE_END:
            return good < _FAIR_SHARE * runs
        return bool(bdtr(good, runs, _FAIR_SHARE) < _SIGNIFICANCE)
