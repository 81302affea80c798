"""Reading outputs from the folder that a solver left."""

from functools import partial
from pathlib import Path

from sobol_core.errors import InputError, located
from sobol_tasks.files.dakota import read_results
from sobol_tasks.files.text import read_text
from sobol_tasks.models.loading import load_function
from sobol_tasks.models.messages import CommandRecipe, Unreadable, named_outputs
from sobol_tasks.models.readers.instructions import InstructionReader
from sobol_tasks.models.workplace import Workplace

STDOUT = "stdout.log"
STDERR = "stderr.log"
# The two arguments that Dakota gives a driver, under their usual names.
DAKOTA_FILES = ("params.in", "results.out")


class FolderReader:
    def __init__(self, workplace: Workplace, command: CommandRecipe) -> None:
        self.workplace, self.command = workplace, command
        with located("parser"):
            reference = command.parser
            self.parser = load_function(reference, workplace.folder) if reference else None
        recipe = command.instructions
        self.instructions = InstructionReader(workplace, recipe) if recipe else None

    def read(self, folder: Path) -> object:
        """The outputs, or a `ValueError` that says why none could be read.

        One of `[model.outputs]` that cannot be read is `Unreadable`, and spoils no other.
        """
        if responses := self.command.dakota:
            return read_results(read_text(self._written(folder, DAKOTA_FILES[1])), responses)
        written = partial(self._written, folder)
        outputs = self.instructions.read(written) if self.instructions else {}
        for name, (file, read) in self.command.outputs.items():
            try:
                outputs[name] = read(self._written(folder, file or STDOUT))
            except ValueError as error:
                problem = error.problem if isinstance(error, InputError) else error
                place = file or "standard output"
                outputs[name] = Unreadable(f"output {name!r}, from {place}: {problem}")
        return self._with_parsed(outputs, folder)

    def _with_parsed(self, outputs: dict[str, object], folder: Path) -> object:
        if not self.parser:
            return outputs
        try:
            parsed = self.parser(folder)
        except (Exception, SystemExit) as error:
            raise ValueError(f"the parser raised {type(error).__name__}: {error}") from None
        if not outputs or parsed is None:
            return parsed
        named = named_outputs(parsed)
        if shared := outputs.keys() & named.keys():
            raise ValueError(f"both the parser and a reader give {min(shared)!r}; rename one")
        return {**outputs, **named}

    def _written(self, folder: Path, name: str) -> Path:
        path, provided = folder / name, self.workplace.recipe.files.get(name)
        if not path.is_file():
            raise ValueError(f"the command wrote no {name}")
        if provided and path.stat().st_mtime == self.workplace.locate(provided).stat().st_mtime:
            raise ValueError(f"{name} is the study's own copy, which the command did not rewrite")
        return path
