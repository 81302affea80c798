"""Where a host finds the model's files: in place, or unpacked from the recipe's bundle."""

import os
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.models.loading import FileStamp, file_digest, file_stamp
from sobol_tasks.models.messages import Recipe, SourcesMissing


class Workplace:
    """`scratch` is the host's own folder, which is removed with it."""

    def __init__(self, recipe: Recipe, scratch: Path) -> None:
        self.recipe = recipe
        self._scratch = scratch
        self._verified: dict[str, FileStamp] = {}
        for path, data in (recipe.bundle or {}).items():
            self.locate(path).parent.mkdir(parents=True, exist_ok=True)
            self.locate(path).write_bytes(data)
            self.locate(path).chmod(0o700)
        self.folder = self.locate(recipe.folder)
        self.runs = self.locate(recipe.runs_folder)
        if recipe.bundle is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
        elif not all(map(os.path.exists, [str(self.runs.parent), recipe.folder, *recipe.sources])):
            raise SourcesMissing
        self.verify()

    def locate(self, path: str | Path) -> Path:
        whole = Path(self.recipe.folder, path)
        if self.recipe.bundle is None:
            return whole
        # Without its `..`, which could otherwise lead out of the scratch folder.
        return self._scratch / os.path.normpath(whole).lstrip("/")

    def verify(self) -> None:
        """Refuse to run files that are no longer those of the fingerprint."""
        for source, digest in self.recipe.sources.items():
            path = self.locate(source)
            stamp = file_stamp(path)
            if not stamp or (self._verified.get(source) != stamp and file_digest(path) != digest):
                raise InputError(
                    f"{source} changed while the campaign ran. Restore it, or choose with "
                    "on_change what becomes of the stored runs; then run again."
                )
            self._verified[source] = stamp
