"""Finding a user's Python function, the source files behind it, and their digests."""

import ast
import hashlib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from sobol_core.errors import InputError, suggest

# A larger file is digested as a stream of bytes. Stored fingerprints depend on this limit.
_LARGEST_TEXT = 16 * 2**20
# A file's inode, size and time of change: any write to it, or its replacement, changes one.
FileStamp = tuple[int, int, int]


def file_stamp(path: Path) -> FileStamp | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def file_digest(path: Path) -> str:
    """The same for a text file whichever line ends a checkout gave it."""
    if path.stat().st_size > _LARGEST_TEXT:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    data = path.read_bytes()
    return hashlib.sha256(data if b"\0" in data else data.replace(b"\r\n", b"\n")).hexdigest()


def source_digest(reference: str, folder: Path) -> str:
    digests = sorted(map(file_digest, source_files(reference, folder)))
    return hashlib.sha256("".join([_split(reference)[1], *digests]).encode()).hexdigest()


def source_files(reference: str, folder: Path) -> list[Path]:
    """The function's file, and the files beside it or the study that it imports. Runs no code."""
    module, _ = _split(reference)
    if module.endswith(".py"):
        if not (folder / module).is_file():
            nearby = [path.name for path in folder.glob("*.py")]
            hint = suggest(module, nearby) if nearby else "Paths are relative to the study."
            raise InputError(f"there is no file {folder / module}. {hint}")
        return imported_files([folder / module], [(folder / module).parent, folder])
    if local := _module_files(module, folder):
        return imported_files(local, [folder])
    return _installed_file(module)


def imported_files(files: list[Path], roots: list[Path]) -> list[Path]:
    """`files`, and the modules under `roots` that their import statements reach."""
    found = dict.fromkeys(files)
    waiting = list(found)
    while waiting:
        for path in _imports(waiting.pop(), roots):
            if path not in found:
                found[path] = None
                waiting.append(path)
    return list(found)


def load_function(reference: str, folder: Path) -> Callable[..., Any]:
    """Import `model.py:function` or `package.module:function`, as its files are now."""
    module_name, name = _split(reference)
    sources = {str(path) for path in source_files(reference, folder) if _is_users(path)}
    for loaded, module in list(sys.modules.items()):
        if loaded != "__main__" and vars(module).get("__file__") in sources:
            del sys.modules[loaded]
    is_file = module_name.endswith(".py")
    roots = [str((folder / module_name).parent if is_file else folder), str(folder)]
    before, sys.path = sys.path, [*roots, *sys.path]
    # A cached file is trusted by its size and whole second, which a quick edit can leave equal.
    wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    importlib.invalidate_caches()
    try:
        found: Any = (
            _import_file(folder / module_name) if is_file else importlib.import_module(module_name)
        )
    except (Exception, SystemExit) as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        raise InputError(
            f"importing {module_name} raised {type(error).__name__}: {error} "
            f"({Path(where.filename).name}, line {where.lineno}). Fix the file or its set-up."
        ) from None
    finally:
        # The roots stay for imports inside functions, but behind what is installed.
        added = [entry for entry in sys.path if entry not in before and entry not in roots]
        sys.path = list(dict.fromkeys([*added, *before, *roots]))
        sys.dont_write_bytecode = wrote_bytecode
    for part in name.split("."):
        functions = [key for key in dir(found) if key[0] != "_" and callable(getattr(found, key))]
        if not hasattr(found, part):
            raise InputError(f"{module_name} has no function {name!r}. {suggest(part, functions)}")
        found = getattr(found, part)
    if not callable(found):
        raise InputError(f"{name!r} in {module_name} is no function; name one.")
    return found


def _split(reference: str) -> tuple[str, str]:
    module, _, name = (part.strip() for part in reference.rpartition(":"))
    if not module or not all(part.isidentifier() for part in name.split(".")):
        raise InputError(
            f'name the file and the function, as in "model.py:simulate", not {reference!r}.'
        )
    return module.replace("\\", "/"), name


def _is_users(path: Path) -> bool:
    return "site-packages" not in path.parts and not path.is_relative_to(sys.base_prefix + "/lib")


def _import_file(path: Path) -> Any:
    # Under its own name, so that the model can pickle its functions for processes of its own.
    name = path.stem if path.stem not in sys.modules else f"_study_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec
    assert spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _module_files(module: str, root: Path) -> list[Path]:
    """The files under `root` that importing `module` runs."""
    files, place = [], root
    for part in filter(None, module.split(".")):
        place /= part
        files += [place / "__init__.py", place.with_name(f"{part}.py")]
    return [path for path in files if path.is_file()]


def _installed_file(module: str) -> list[Path]:
    first, *rest = module.split(".")
    spec = importlib.util.find_spec(first) if first.isidentifier() else None
    for part in rest:
        spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or []))
    if spec is None:
        raise InputError(
            f"no module {module!r} is installed or beside the study; a file's name ends in .py."
        )
    return [Path(spec.origin)] if spec.origin and Path(spec.origin).is_file() else []


def _imports(path: Path, roots: list[Path]) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes(), path.name)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path.name} is not valid Python: {error}. Fix the file.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            package = getattr(node, "module", None) or ""
            level = getattr(node, "level", 0)
            for root in [path.parents[level - 1]] if level else roots:
                for alias in node.names:
                    yield from _module_files(f"{package}.{alias.name}", root)
