"""The runs of one generation of a model: storing them, and finding them again by key."""

import json
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple
from zlib import crc32

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.loop.outputs import ON_AXIS, Layout
from sobol_core.series.axis import Axis, Series
from sobol_tasks.files.run_keys import DOUBLE, row_bytes, run_name
from sobol_tasks.ledger.axes import RunShape, SplitRun, series_by_step
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.runs_ahead import AheadStore
from sobol_tasks.ledger.scalars import ScalarStore
from sobol_tasks.ledger.setbacks import SetbackStore, add_places
from sobol_tasks.ledger.verdicts import OutputRules, RawRuns, Verdict, common_layout, shape_faults
from sobol_tasks.models.messages import Lengths, Outcome, as_lengths, fault_of

if TYPE_CHECKING:
    from sobol_core.loop.history import Block, EvaluatedBlock
    from sobol_core.loop.usage import Usage

# The condition on runs that count: those that have not been set aside.
CURRENT = "next_attempt IS NULL"
_GOOD = Verdict(False, "")


class Origin(NamedTuple):
    """Who asked for a run, and the id of its inputs' shape."""

    call: int
    analysis: int
    level: int
    input_shape: int


class RunStore:
    """Holds every run's raw outputs in memory, so the table needs no index and only ever grows.

    `layout` is the outputs that a run should give. It is settled by the first block with a
    success, once that is whole, so that the order in which runs finish cannot decide it. In it, a
    series with an axis has the length `ON_AXIS`.
    """

    def __init__(self, ledger: Ledger, generation: int, rules: OutputRules | None = None) -> None:
        self.ledger, self.generation, self.rules = ledger, generation, rules or OutputRules()
        self.scalars = ScalarStore(ledger, generation)
        self.ahead = AheadStore(ledger, generation)
        self.setbacks = SetbackStore(ledger, generation)
        self.reload()

    def __contains__(self, key: bytes) -> bool:
        return key in self._values

    @property
    def count(self) -> int:
        return len(self._values)

    def reload(self) -> None:
        self.salt, layout, self.revision = self.ledger.rows(
            "SELECT salt, layout, revision FROM generations WHERE id = ?", self.generation
        )[0]
        self.layout = Layout(as_lengths(self.ledger.parse(layout))) if layout else None
        self.has_success = False
        self._values: dict[bytes, bytes] = {}
        self._series: dict[bytes, dict[str, Series]] = {}
        self._axes: dict[Axis, Axis] = {}
        self._shapes: dict[bytes, Layout] = {}
        self._verdicts: dict[bytes, Verdict] = {}
        self._next_attempts: dict[bytes, int] = {}
        self._shape_ids: dict[Lengths, int] = {}
        self._stored_layouts = self._layouts_in_use()
        self._by_step = series_by_step(self.layout, self._stored_layouts.values())
        self._run_shapes: dict[Layout, RunShape] = {}
        # Equal layouts are one object, so that a million runs are grouped without hashing theirs.
        self._layouts: dict[Layout, Layout] = {}
        # The outputs that some run gave well, at the layout's length.
        self._proven: set[str] = set()
        run_shapes = {n: self._run_shape(stored) for n, stored in self._stored_layouts.items()}
        for key, inputs, shape, outputs, checksum, status, error, attempt in self.ledger.scan_runs(
            "key, inputs, output_shape, outputs, checksum, status, error, next_attempt",
            "generation = ?",
            self.generation,
        ):
            if checksum != crc32(key + inputs + outputs):
                raise self.ledger.damaged("a run does not match its checksum")
            if attempt is not None:
                self._next_attempts[key] = max(attempt, self.first_attempt(key))
            elif shape not in run_shapes:
                raise self.ledger.damaged("a run does not match its checksum")
            else:
                split = run_shapes[shape].split(outputs, self.rules.missing, self._axes)
                self._remember(key, run_shapes[shape].layout, split, Verdict(status != "ok", error))

    def usable_outputs(self) -> set[str]:
        """Those that some run gave well."""
        return _good_outputs(self._raw(list(self._values)), self.layout or Layout())

    def first_attempt(self, key: bytes) -> int:
        first = max(self._next_attempts.get(key, 1), self.ahead.next_attempts.get(key, 1))
        spent = self.setbacks.last_attempts
        return max(first, spent.get(run_name(key), 0) + 1) if spent else first

    def is_set_aside(self, key: bytes) -> bool:
        return key in self._next_attempts and key not in self

    def outputs(self, keys: Sequence[bytes], layout: Layout | None = None) -> Floats:
        """(n, m), with NaN for each bad output, and for a run that is not stored."""
        layout = layout or self.layout or Layout()
        table = np.full((len(keys), layout.width or 1), np.nan)
        for group in self._raw(keys) if layout.lengths else ():
            table[group.rows] = group.laid_out(layout)
        return table

    def evaluated(
        self, block: "Block", keys: Sequence[bytes], layout: Layout | None = None
    ) -> "EvaluatedBlock":
        """`block` with the outputs of the runs `keys`, and with their series that have axes."""
        layout = layout or self.layout or Layout()
        series = {
            name: [self.series(key).get(name) for key in keys]
            for name, length in layout.lengths
            if length == ON_AXIS
        }
        return block.evaluated(self.outputs(keys, layout), series)

    def series(self, key: bytes) -> Mapping[str, Series]:
        """A stored run's good series that have axes."""
        return self._series.get(key, {})

    def split(self, outcome: Outcome) -> tuple[Layout, SplitRun]:
        """A run as it would be held if it were stored."""
        shape = self._run_shape(Layout(outcome.lengths))
        return shape.layout, shape.split(outcome.values, self.rules.missing, {})

    def causes(self, keys: Sequence[bytes], usage: "Usage") -> Counter[str]:
        """Why those of these stored runs fail that do so for a stage with this `usage`."""
        layout = self.layout_for(keys)
        used = usage.outputs(layout) & set(layout.names)
        verdicts = self._judged(keys, layout)
        causes: Counter[str] = Counter()
        for key in keys:
            if not self._values[key]:
                error = self._verdicts[key].error
                causes[fault_of(error, used) or error] += 1
            elif cause := fault_of(verdicts[key].error, used):
                causes[cause] += 1
        return causes

    def conformed(self, outcome: Outcome) -> Outcome:
        """Failed if it lacks a used output of the layout; its raw values stay."""
        if outcome.error or self.layout is None or outcome.lengths == self.layout.lengths:
            return outcome
        faults = shape_faults(self._run_shape(Layout(outcome.lengths)).layout, self.layout)
        error = fault_of("\n".join(faults.values()), self.rules.used(self.layout))
        return outcome._replace(error=error)

    def fault_in(self, outcome: Outcome) -> str:
        """Why a run would count as failed if it were stored now; empty if it would not."""
        if not outcome.values:
            return outcome.error
        own, split = self.split(outcome)
        raw = RawRuns(own, np.frombuffer(split.values, DOUBLE)[None], self.rules.missing)
        layout = self.layout or own
        (verdict,) = raw.verdicts(layout, self.rules.used(layout), [outcome.error])
        return verdict.error if verdict.failed else ""

    def store(
        self, origin: Origin, keys: Sequence[bytes], points: Floats, outcomes: Sequence[Outcome]
    ) -> list[Outcome]:
        """One commit. Returns the outcomes, with an error only where the run has failed."""
        given = {lengths: Layout(lengths) for lengths in {run.lengths for run in outcomes}}
        for lengths in given.keys() - self._shape_ids.keys():
            self._shape_ids[lengths] = self.ledger.shape_id(lengths)
        shapes = [self._shape_ids[run.lengths] for run in outcomes]
        run_shapes = {lengths: self._run_shape(layout) for lengths, layout in given.items()}
        layouts = [run_shapes[run.lengths].layout for run in outcomes]
        splits = [
            run_shapes[run.lengths].split(run.values, self.rules.missing, self._axes)
            for run in outcomes
        ]
        verdicts = [Verdict(True, run.error) for run in outcomes]
        for group in self._grouped(layouts, [split.values for split in splits]):
            errors = [outcomes[row].error for row in group.rows]
            for row, verdict in zip(
                group.rows, self._verdicts_of(group, self.layout, errors), strict=True
            ):
                verdicts[row] = verdict
        now, inputs = time.time(), row_bytes(points.astype(DOUBLE))
        rows = [
            (
                *(self.generation, key, *origin, point, shape, run.values),
                *(crc32(key + point + run.values), *_stored(verdict)),
                *(run.log if run.error else "", run.duration, now, run.attempt),
            )
            for key, point, shape, run, verdict in zip(
                keys, inputs, shapes, outcomes, verdicts, strict=True
            )
        ]
        with self.ledger.transaction() as connection:
            connection.executemany(f"INSERT INTO runs VALUES (NULL, {'?, ' * 16}NULL)", rows)
            add_places(self.ledger, outcomes)
            for name, value in dict.fromkeys(pair for run in outcomes for pair in run.scalars):
                self.scalars.add(origin.input_shape, name, value)
        for remembered in zip(keys, layouts, splits, verdicts, strict=True):
            self._remember(*remembered)
        new = {self._shape_ids[lengths]: layout for lengths, layout in given.items()}
        if self._changes_series_by_step(new):
            self.reload()
            self.judge()
            verdicts = [self._verdicts.get(key, _GOOD) for key in keys]
        return [
            run._replace(error=verdict.error if verdict.failed else "") if verdict.error else run
            for run, verdict in zip(outcomes, verdicts, strict=True)
        ]

    def layout_for(self, keys: Sequence[bytes]) -> Layout:
        """The layout as these runs would settle it: they decide only what no run has shown yet."""
        if self.layout is None:
            return common_layout(self._raw(keys), self.rules)
        if not (unknown := self.rules.used(self.layout) - self._proven):
            return self.layout
        groups = self._raw(keys)
        voted = common_layout(groups, self.rules)
        shown = unknown & _good_outputs(groups, voted)
        lengths = dict(self.layout.lengths) | {n: size for n, size in voted.lengths if n in shown}
        return Layout(tuple(lengths.items()))

    def settle_layout(self, keys: Sequence[bytes]) -> None:
        """Take the outputs that most of these runs gave, and judge all runs by them."""
        layout = self.layout_for(keys)
        if layout.lengths and layout != self.layout:
            with self.ledger.transaction():
                self.ledger.write(
                    "UPDATE generations SET layout = ? WHERE id = ?",
                    *(json.dumps(layout.lengths), self.generation),
                )
                self.layout = layout
                self.judge()

    def judge(self, layout: Layout | None = None) -> None:
        """Bring each run's status and error into line with today's rules and the layout."""
        verdicts = self._judged(list(self._values), layout or self.layout)
        changed = {k: new for k, new in verdicts.items() if new != self._verdicts.get(k, _GOOD)}
        self._update("status = ?, error = ?", {key: _stored(new) for key, new in changed.items()})
        self._verdicts.update(changed)
        self.has_success = not all(verdict.failed for verdict in verdicts.values())

    def set_failures_aside(self, *, reread: bool = False) -> int:
        """So that they are made again; with `reread`, from their folders where those will do."""
        ahead = map(self.ahead.read, self.ahead.keys)
        self.ahead.set_aside([run for run in ahead if self.fault_in(run.outcome)])
        failed = f"generation = {self.generation} AND status = 'failed' AND {CURRENT}"
        count = self.ledger.value(f"SELECT count(*) FROM runs WHERE {failed}")
        if count:
            following = "max(attempt, 1)" if reread else "attempt + 1"
            self.ledger.write(f"UPDATE runs SET next_attempt = {following} WHERE {failed}")
            self.reload()
            self.judge()
        return count

    def set_aside(self, keys: Sequence[bytes]) -> None:
        """Those of these runs that are stored no longer count, as they are about to be replaced."""
        self._update("next_attempt = attempt + 1", {key: () for key in keys if key in self})

    def _update(self, assignments: str, parameters: Mapping[bytes, tuple[str, ...]]) -> None:
        """Change the runs with these keys. Keys have no index, so one scan finds their ids."""
        if not parameters:
            return
        rows = self.ledger.scan_runs("id, key", f"generation = ? AND {CURRENT}", self.generation)
        with self.ledger.transaction() as connection:
            connection.executemany(
                f"UPDATE runs SET {assignments} WHERE id = ?",
                [(*parameters[key], number) for number, key in rows if key in parameters],
            )

    def _layouts_in_use(self) -> dict[int, Layout]:
        """The outputs that the runs which count have stored, by the id of that shape."""
        shapes = self.ledger.shapes()
        used = self.ledger.rows(
            f"SELECT DISTINCT output_shape FROM runs WHERE generation = ? AND {CURRENT}",
            self.generation,
        )
        return {
            n: Layout(as_lengths(shapes[n])) for (n,) in used if isinstance(shapes.get(n), list)
        }

    def _changes_series_by_step(self, layouts: Mapping[int, Layout]) -> bool:
        if layouts.keys() <= self._stored_layouts.keys():
            return False
        self._stored_layouts.update(layouts)
        return series_by_step(self.layout, self._stored_layouts.values()) != self._by_step

    def _run_shape(self, stored: Layout) -> RunShape:
        if stored not in self._run_shapes:
            shape = self._run_shapes[stored] = RunShape(stored, self._by_step)
            shape.layout = self._layouts.setdefault(shape.layout, shape.layout)
        return self._run_shapes[stored]

    def _remember(self, key: bytes, layout: Layout, split: SplitRun, verdict: Verdict) -> None:
        self._values[key], self._shapes[key] = split.values, layout
        if split.series or key in self._series:
            self._series[key] = split.series
        if verdict != _GOOD or key in self._verdicts:
            self._verdicts[key] = verdict
        self.has_success = self.has_success or not verdict.failed

    def _raw(self, keys: Sequence[bytes]) -> list[RawRuns]:
        return self._grouped(list(map(self._shapes.get, keys)), list(map(self._values.get, keys)))

    def _grouped(
        self, shapes: Sequence[Layout | None], values: Sequence[bytes | None]
    ) -> list[RawRuns]:
        """Those of the runs that gave outputs, in the order in which their shapes first come."""
        places = defaultdict(list)
        for row, shape in enumerate(shapes):
            if shape is not None and values[row]:
                places[id(shape)].append(row)
        groups = []
        for rows in places.values():
            shape = shapes[rows[0]] or Layout()
            data = b"".join([values[row] or b"" for row in rows])
            table = np.frombuffer(data, DOUBLE).reshape(len(rows), -1)
            groups.append(RawRuns(shape, table, self.rules.missing, rows))
        return groups

    def _judged(self, keys: Sequence[bytes], layout: Layout | None) -> dict[bytes, Verdict]:
        verdicts: dict[bytes, Verdict] = {}
        for group in self._raw(keys):
            own = [keys[row] for row in group.rows]
            errors = [self._verdicts.get(key, _GOOD).error for key in own]
            verdicts.update(zip(own, self._verdicts_of(group, layout, errors), strict=True))
        return verdicts

    def _verdicts_of(
        self, group: RawRuns, layout: Layout | None, errors: Sequence[str]
    ) -> list[Verdict]:
        """Until there is a layout, each run is judged by the outputs that it gave itself."""
        if self.layout and not self._proven.issuperset(self.layout.names):
            self._proven |= _good_outputs([group], self.layout)
        layout = layout or group.layout
        return group.verdicts(layout, self.rules.used(layout), errors)


def _good_outputs(groups: Sequence[RawRuns], layout: Layout) -> set[str]:
    """The outputs that some of these runs gave well, at the length that `layout` has."""
    wanted = set(layout.lengths)
    return {
        output[0]
        for group in groups
        for output, is_good in zip(group.layout.lengths, group.good().sum(axis=0), strict=True)
        if is_good and output in wanted
    }


def _stored(verdict: Verdict) -> tuple[str, str]:
    """The status and the error. A message may hold surrogates, which SQLite refuses."""
    return "failed" if verdict.failed else "ok", verdict.error.encode(errors="replace").decode()
