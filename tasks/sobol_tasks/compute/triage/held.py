"""When a failure may be stored as the model's, and when its run must be made again first.

A failure is *witnessed* by a run that started after it and succeeded. That shows that the platform
works now, and not that it did then. So the first failures of each kind, and some of every streak,
are repeated. If they fail alike, and that is witnessed too, the kind is the model's, and later ones
need only a witness. If one succeeds, all that are held of its kind are repeated.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

from sobol_tasks.compute.triage.record import Record
from sobol_tasks.compute.triage.streaks import FIRST_LONG_STREAK, Failure

# So many are repeated for a group, in which the model's failures may be mixed with an outage's.
_SAMPLE = 3
# Messages may differ in more than numbers, and each new kind costs a repeat. With so many kinds of
# the model's under one error, or in all, a further one is taken to be the model's too.
_MOST_KINDS_OF_AN_ERROR = 4
_MOST_KINDS = 24
# A licence that is refused at random may be so again in a repeat. Failures that take under this
# share of the quickest good run cost little to check, so that goes on until so many runs agree.
_QUICK_SHARE, _QUICK_CHECKS = 0.1, 4


class Review(NamedTuple):
    accepted: list[Failure]
    to_repeat: list[Failure]


class HeldFailures:
    """`long_streak` doubles each time a streak proves the model's, which keeps tests of it few."""

    def __init__(self, record: Record) -> None:
        self.failures: list[Failure] = []
        self.long_streak = FIRST_LONG_STREAK
        # The kinds of the repeats that have not ended, by their runs' names.
        self.repeating: dict[str, str] = {}
        self._record, self._verdicts = record, record.verdicts()
        self._checks_at_last_pass: Counter[str] = Counter()

    @property
    def has_familiar(self) -> bool:
        return any(self._verdicts.values())

    def is_familiar(self, kind: str) -> bool:
        if kind in self._verdicts:
            return self._verdicts[kind]
        errors = Counter(known.partition("\n")[0] for known, own in self._verdicts.items() if own)
        same = errors[kind.partition("\n")[0]]
        return same >= _MOST_KINDS_OF_AN_ERROR or errors.total() >= _MOST_KINDS

    def needs_repeat(self, failure: Failure) -> bool:
        if failure.repeats:
            # A kind that has come and gone may just have done so again, during the first repeat.
            is_doubted = failure.is_void or self._verdicts.get(failure.kind) is False
            return failure.repeats == 1 and is_doubted
        return failure.is_void or failure.is_in_streak or not self.is_familiar(failure.kind)

    def deserves_another_check(self, failure: Failure) -> bool:
        """For one that has just come, and would be taken for the model's."""
        known = self._record.known_good(0) if failure.is_familiar or failure.repeats else None
        if known is None or failure.outcome.duration >= _QUICK_SHARE * known.duration:
            return False
        return self._checks(failure.kind) - self._checks_at_last_pass[failure.kind] < _QUICK_CHECKS

    def disprove(self, kind: str) -> None:
        """A run that had failed so has succeeded."""
        self._set_verdict(kind, False)
        self._checks_at_last_pass[kind] = self._checks(kind)
        for failure in self.failures:
            failure.is_void |= failure.kind == kind

    def review(self, is_witnessed: Callable[[Failure], bool]) -> Review:
        """Take out the failures whose fate is clear."""
        review = Review([], [])
        witnessed, unwitnessed = defaultdict(list), set()
        for failure in self.failures:
            if is_witnessed(failure):
                witnessed[failure.kind].append(failure)
            elif failure.repeats:
                unwitnessed.add(failure.kind)
        undecided = unwitnessed | set(self.repeating.values())
        for kind, failures in witnessed.items():
            self._review_kind(kind, failures, kind in undecided, review)
        self.repeating |= {failure.run: failure.kind for failure in review.to_repeat}
        self.release([*review.accepted, *review.to_repeat])
        return review

    def worth_repeating_blindly(self, hosts: set[str]) -> list[Failure]:
        """With no success to test by: some left by an earlier call, or not seen on every node."""
        if any(failure.repeats for failure in self.failures):
            return []
        seen = {(failure.kind, failure.host) for failure in self.failures}
        doubted = [
            failure
            for failure in self.failures
            if failure.is_adopted or any((failure.kind, host) not in seen for host in hosts)
        ]
        return self.release(_sample(doubted))

    def release(self, failures: list[Failure]) -> list[Failure]:
        for failure in failures:
            failure.is_held = False
        self.failures = [failure for failure in self.failures if failure.is_held]
        return failures

    def _review_kind(
        self, kind: str, failures: list[Failure], is_undecided: bool, review: Review
    ) -> None:
        is_passing = self._verdicts.get(kind) is False
        others: list[Failure] = []
        for failure in failures:
            is_void = not failure.repeats and (failure.is_void or is_passing)
            (review.to_repeat if is_void else others).append(failure)
        # While every failure of a kind is repeated, some repeat is always under way.
        if is_undecided and not is_passing:
            return
        if any(failure.repeats and not self.needs_repeat(failure) for failure in others):
            self._set_verdict(kind, True)
            self._clear_sampled(kind)
        review.accepted.extend(failure for failure in others if not self.needs_repeat(failure))
        doubted = [failure for failure in others if self.needs_repeat(failure)]
        if any(failure.is_sampled for failure in doubted) and is_undecided:
            return
        for failure in doubted:
            failure.is_sampled = True
        review.to_repeat.extend(_sample(doubted))

    def _checks(self, kind: str) -> int:
        """How many runs have been repeated for it."""
        setbacks = self._record.standing.values()
        return sum(each.cause == "repeat" and each.kind == kind for each in setbacks)

    def _clear_sampled(self, kind: str) -> None:
        own = [each for each in self.failures if each.kind == kind and each.is_sampled]
        if any(each.is_in_streak and each.is_familiar and not each.is_void for each in own):
            self.long_streak *= 2
        for failure in own:
            failure.is_in_streak = False
            failure.is_void &= not failure.repeats

    def _set_verdict(self, kind: str, is_models: bool) -> None:
        if self._verdicts.get(kind) != is_models:
            self._verdicts[kind] = is_models
            self._record.set_verdict(kind, is_models)


def _sample(failures: list[Failure]) -> list[Failure]:
    places = {(len(failures) - 1) * n // (_SAMPLE - 1) for n in range(_SAMPLE) if failures}
    return [failures[place] for place in sorted(places)]
