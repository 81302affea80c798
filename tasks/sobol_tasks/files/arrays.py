"""Variables of NumPy, NetCDF and HDF5 files. The format is told by the content."""

import importlib
import math
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, suggest
from sobol_core.series.axis import MAX_STEPS

# Each library, with the extra that installs it.
_EXTRAS = {"netCDF4": "netcdf", "h5py": "hdf5"}
# NetCDF-4 is HDF5 with conventions for gaps, packing and dates, and is known by one of these.
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_NETCDF_MARK = "_NCProperties"
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")

_Subscript = tuple[int | slice, ...]


class Arrays(ABC):
    """An open file. Of a variable, only the part that is asked for is read, but for `.npz`."""

    @abstractmethod
    def variables(self) -> Mapping[str, Any]:
        """Each has a `shape`, and takes a subscript."""

    @abstractmethod
    def close(self) -> None: ...

    def numbers(self, name: str, subscript: _Subscript) -> Floats:
        """With NaN for what the file marks as missing."""
        part = self._part(name, subscript)
        if part.dtype.kind not in "biuf":
            raise InputError(f"variable {name!r} holds {part.dtype}, not real numbers.")
        return np.ma.filled(part.astype(float), np.nan)

    def places(self, name: str, subscript: _Subscript) -> list[object]:
        """The cells of an axis: numbers, dates or text."""
        part = self._part(name, subscript)
        if part.dtype.kind in "biuf":
            return list(self.numbers(name, subscript).tolist())
        if part.dtype.kind == "m":
            return list(part / np.timedelta64(1, "s"))
        return [cell.decode() if isinstance(cell, bytes) else cell for cell in part]

    def _variable(self, name: str) -> Any:
        variables = self.variables()
        name = name.strip("/") or (next(iter(variables)) if len(variables) == 1 else "")
        if name not in variables:
            raise InputError(f"there is no variable {name!r}. {suggest(name, variables)}")
        return variables[name]

    def _part(self, name: str, subscript: _Subscript) -> np.ndarray:
        variable = self._variable(name)
        try:
            shape = np.broadcast_to(0, variable.shape)[subscript].shape
        except IndexError:
            raise InputError(
                f"variable {name!r} has the shape {variable.shape}, which its subscript exceeds."
            ) from None
        if sum(size > 1 for size in shape) > 1 or not 0 < math.prod(shape) <= MAX_STEPS:
            raise InputError(
                f"that part of variable {name!r} has the shape {shape}; pick one number or one "
                f"series of at most {MAX_STEPS:,}, as in '{name}[:, 0]'."
            )
        return np.ma.asarray(variable[subscript or ...]).ravel()


class _NumPy(Arrays):
    def __init__(self, path: Path) -> None:
        self._file = np.load(path, mmap_mode="r", allow_pickle=False)

    def variables(self) -> Mapping[str, Any]:
        if not isinstance(self._file, np.ndarray):
            return self._file
        fields = self._file.dtype.names
        return {name: self._file[name] for name in fields} if fields else {"": self._file}

    def close(self) -> None:
        if not isinstance(self._file, np.ndarray):
            self._file.close()


class _Hdf5(Arrays):
    def __init__(self, path: Path) -> None:
        # The solver has ended, and a cluster's file system may have no locks.
        self.file = _library("h5py").File(path, "r", locking=False)

    def variables(self) -> Mapping[str, Any]:
        names: list[str] = []
        self.file.visit(names.append)
        return {name: self.file[name] for name in names if hasattr(self.file[name], "shape")}

    def close(self) -> None:
        self.file.close()

    def _variable(self, name: str) -> Any:
        """Without a walk through a file that may have thousands of groups."""
        found = self.file.get(name) if name else None
        return found if hasattr(found, "shape") else super()._variable(name)


class _NetCdf(Arrays):
    def __init__(self, path: Path) -> None:
        self._file = _library("netCDF4").Dataset(path)

    def variables(self) -> Mapping[str, Any]:
        groups, found = [self._file], dict[str, Any]()
        for group in groups:
            groups += group.groups.values()
            found |= {f"{group.path}/{name}".strip("/"): v for name, v in group.variables.items()}
        return found

    def places(self, name: str, subscript: _Subscript) -> list[object]:
        """Dates, where the units say `days since ...`. Other calendars have no real dates."""
        variable = self._variable(name)
        units, calendar = getattr(variable, "units", ""), getattr(variable, "calendar", "standard")
        if " since " not in units or calendar.lower() not in _REAL_CALENDARS:
            return super().places(name, subscript)
        dates = _library("netCDF4").num2date(self.numbers(name, subscript), units, calendar.lower())
        return [date.isoformat() if date else "" for date in dates]

    def close(self) -> None:
        self._file.close()


@contextmanager
def open_arrays(path: Path) -> Iterator[Arrays]:
    try:
        with closing(_opened(path)) as arrays:
            yield arrays
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"it is damaged, or no NumPy, NetCDF or HDF5 file: {error}") from None


def _opened(path: Path) -> Arrays:
    with path.open("rb") as stream:
        start = stream.read(8)
    if start.startswith((b"\x93NUMPY", b"PK")):
        return _NumPy(path)
    if start.startswith(b"CDF") or path.suffix.lower() in _NETCDF_SUFFIXES:
        return _NetCdf(path)
    arrays = _Hdf5(path)
    if _NETCDF_MARK not in arrays.file.attrs:
        return arrays
    arrays.close()
    return _NetCdf(path)


def _library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"reading it needs {name}: pip install 'sobol-flows[{_EXTRAS[name]}]'."
        ) from None
