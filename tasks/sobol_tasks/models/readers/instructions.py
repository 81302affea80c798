"""Outputs that PEST instruction files read: each observation alone, or a group as a series."""

from collections.abc import Callable
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.files.pest.instructions import InstructionFile
from sobol_tasks.files.text import read_text
from sobol_tasks.models.messages import InstructionRecipe, Unreadable
from sobol_tasks.models.workplace import Workplace


class InstructionReader:
    """The instruction files are parsed once, for all the runs of a host."""

    def __init__(self, workplace: Workplace, recipe: InstructionRecipe) -> None:
        self._files = [
            (source, InstructionFile(read_text(workplace.locate(source))), output)
            for source, output in recipe.files.items()
        ]
        self._groups = recipe.groups
        grouped = {name for members in recipe.groups.values() for name in members}
        names = (name for _, file, _ in self._files for name in file.names)
        self._lone = [name for name in names if name not in grouped]

    def read(self, written: Callable[[str], Path]) -> dict[str, object]:
        """`written` finds a file that the command wrote, or raises a `ValueError`."""
        values, problems = self._observations(written)
        outputs: dict[str, object] = {}
        for group, members in sorted(self._groups.items()):
            if bad := next((name for name in members if name in problems), None):
                outputs[group] = Unreadable(f"output {group!r}, at {bad!r}, {problems[bad]}")
            else:
                outputs[group] = [values[name] for name in members]
        for name in self._lone:
            problem = problems.get(name)
            outputs[name] = Unreadable(f"output {name!r}, {problem}") if problem else values[name]
        return outputs

    def _observations(
        self, written: Callable[[str], Path]
    ) -> tuple[dict[str, float], dict[str, str]]:
        values: dict[str, float] = {}
        problems: dict[str, str] = {}
        for source, file, output in self._files:
            try:
                read, faults = file.read(read_text(written(output)))
            except ValueError as error:
                problem = error.problem if isinstance(error, InputError) else str(error)
                read, faults = {}, dict.fromkeys(file.names, problem)
            values |= read
            problems |= {name: f"from {output} by {source}: {why}" for name, why in faults.items()}
        return values, problems
