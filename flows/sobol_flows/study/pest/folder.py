"""Which of the files beside a control file the model needs. PEST runs it among all of them."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from sobol_core.errors import InputError
from sobol_tasks.files.pest.control import ControlFile
from sobol_tasks.models.listed_files import MAX_FILES

# What PEST and PEST++ write after the case's name, such as `.rec`, `.rei3` and `.0.obs.csv`.
_RESULTS = (
    r"(?:\.\d+)?\.(?:rec|rst|rmr|log|par|bpa|res|rei|sen|seo|jco|jcb|jac|jst|mtt|svd|cnd|rnj|rns"
    r"|iobj|ipar|isen|(?:\w+\.)*(?:par|obs|phi|pcs|pdc|usum)\.(?:\w+\.)*(?:csv|jcb|bin))\.?\d*"
)
_NEVER_NEEDED = r"\..*|__pycache__|.*\.(?:pst|campaign)|(?:pest|pest_hp|pestpp-\w+)(?:\.exe)?"


class ModelFolder(NamedTuple):
    """`files` are files and whole folders. `empty` are folders to make: no file brings them."""

    files: list[str]
    empty: list[str]


def model_folder(case: ControlFile) -> ModelFolder:
    """Earlier outputs are left behind, so that a run which writes none cannot pass for good."""
    top = case.path.parent
    pairs = [*case.templates.items(), *case.instructions.items()]
    unwanted = {top / name for pair in pairs for name in pair} | {case.path, *case.tables}
    results = re.escape(case.path.stem) + _RESULTS
    unwanted |= {
        entry
        for entry in top.iterdir()
        if re.fullmatch(f"{results}|{_NEVER_NEEDED}", entry.name, re.IGNORECASE)
    }
    survey = _Survey(top, unwanted)
    files = [str(path.relative_to(top)) for path in survey.entries(top)[0]]
    folders = {str(Path(output).parent) for output in case.instructions.values()} | survey.empty
    brought = {str(parent) for name in (*files, *case.templates) for parent in Path(name).parents}
    brought |= survey.filled
    return ModelFolder(files, sorted(folders - brought))


class _Survey:
    """`filled` and `empty` collect the folders that hold a needed file, and those that do not."""

    def __init__(self, top: Path, unwanted: Collection[Path]) -> None:
        self.top, self.unwanted, self.count = top, unwanted, 0
        self.filled: set[str] = set()
        self.empty: set[str] = set()

    def entries(self, folder: Path) -> tuple[list[Path], bool]:
        """What to list of a folder, and whether that is all of it."""
        entries: list[Path] = []
        is_whole = True
        for path in sorted(folder.iterdir()):
            if path in self.unwanted or not path.exists():
                is_whole = False
            elif path.is_dir() and not self._leads_back(path):
                inner, is_all = self.entries(path)
                entries += [path] if inner and is_all else inner
                is_whole &= is_all
            elif path.is_file():
                entries.append(path)
                self._count()
        (self.filled if entries else self.empty).add(str(folder.relative_to(self.top)))
        return entries, is_whole

    def _leads_back(self, path: Path) -> bool:
        return path.is_symlink() and any(
            above.resolve().is_relative_to(path.resolve()) for above in path.parents
        )

    def _count(self) -> None:
        self.count += 1
        if self.count > MAX_FILES:
            raise InputError(
                f"it holds over {MAX_FILES:,} files, and each run would get a copy; put the case "
                "in a folder that holds only its model.",
                file=self.top,
            )
