"""The files: `.npz` archives with the integer `pymanopt_tucker_format`, and no pickle.

Format 1 holds the array `core` and the matrices `factor_0`, `factor_1`, … and nothing else. Format
2 holds a fit, in further members. Formats 3 and 5 are the same two with a complex core, which a
release without complex numbers therefore refuses. Format 4 holds the cores `core_0`, `core_1`, … of
a train and nothing else. Every later release must go on reading them all.
"""

import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from .._support.arrays import Array
from .._support.memory import require_memory
from .._support.notices import warn

TENSOR_FORMAT, FIT_FORMAT = 1, 2
TRAIN_FORMAT = 4
_COMPLEX_FORMATS = {TENSOR_FORMAT: 3, FIT_FORMAT: 5}
_NEWEST_FORMAT = 5
_FORMAT_KEY = "pymanopt_tucker_format"


def write_archive(path: str | os.PathLike[str], version: int, arrays: Mapping[str, Array]) -> None:
    """Write the arrays to a file at exactly `path`.

    They go to a draft in the same folder, which replaces the file only when it is complete and on
    the disk. So a failure leaves an old file whole. A link is followed, and the old permissions are
    kept.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save {path}: it is a folder. Add a file name.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    if np.iscomplexobj(arrays.get("core", 0)):
        version = _COMPLEX_FORMATS[version]
    members: dict[str, Any] = {_FORMAT_KEY: version, **arrays}
    try:
        with draft.open("xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read_archive(path: str | os.PathLike[str]) -> tuple[int, dict[str, Array]]:
    """A file's format, which is the real one also if it is complex, and its other members."""
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise ValueError(f"{path} is not a pymanopt-tucker file: it is not an .npz archive.")
        with _naming_damage(path):
            archive = zipfile.ZipFile(file)
        with archive:
            return _read_archive(archive, os.fspath(path))


def part_names(order: int) -> list[str]:
    """The members that hold a core and its factors."""
    return ["core", *(f"factor_{mode}" for mode in range(order))]


def core_names(order: int) -> list[str]:
    """The members that hold the cores of a train."""
    return [f"core_{mode}" for mode in range(order)]


def tensor_parts(members: Mapping[str, Array], prefix: str = "") -> list[Array]:
    """Return the core and the factors that are the members with this prefix."""
    order = sum(name.startswith("factor_") for name in members)
    return [members[prefix + name] for name in part_names(order)]


@contextmanager
def _naming_damage(
    path: str | os.PathLike[str], unless: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    """Report any exception, but those in `unless`, as damage to the file.

    Damaged bytes pass through decompressors and Python's parser, which can raise anything.
    """
    try:
        yield
    except unless:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise ValueError(f"{path} is truncated or corrupt: {cause}.") from None


def _read_archive(archive: zipfile.ZipFile, path: str) -> tuple[int, dict[str, Array]]:
    """The version and the other members of an open archive.

    The version is read first, so that a foreign or newer file is refused before it takes any
    memory.
    """
    found = sorted(name.removesuffix(".npy") for name in archive.namelist())
    if _FORMAT_KEY not in found:
        raise ValueError(
            f"{path} is not a pymanopt-tucker file: it holds {found} and no format version."
        )
    version = _read_member(archive, _FORMAT_KEY, path)
    if version.shape != () or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{path} is inconsistent: its format version is {version}.")
    if version > _NEWEST_FORMAT:
        raise ValueError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"{_NEWEST_FORMAT}. Upgrade pymanopt-tucker."
        )
    real_formats = {number: real for real, number in _COMPLEX_FORMATS.items()}
    layout = real_formats.get(int(version), int(version))
    names = [name for name in found if name != _FORMAT_KEY]
    if layout == TENSOR_FORMAT and names != sorted(part_names(len(names) - 1)):
        raise ValueError(f"{path} is inconsistent: it holds {found}, not a core and its factors.")
    if version == TRAIN_FORMAT and names != sorted(core_names(len(names))):
        raise ValueError(f"{path} is inconsistent: it holds {found}, not the cores of a train.")
    members = {name: _read_member(archive, name, path) for name in names}
    numbers = {name: array for name, array in members.items() if not name.startswith("labels_")}
    if int(version) not in real_formats and any(map(np.iscomplexobj, numbers.values())):
        raise ValueError(
            f"{path} is inconsistent: its format is real, but it holds complex numbers."
        )
    _warn_unless_finite(numbers, path)
    return layout, members


def _warn_unless_finite(numbers: Mapping[str, Array], path: str) -> None:
    """Warn of numbers that are NaN or infinite. They can be saved, so their file must open."""
    flawed = [
        name for name, x in numbers.items() if x.dtype.kind in "fc" and not np.isfinite(x).all()
    ]
    if flawed:
        warn(
            f"{path} holds NaN or infinite values in {', '.join(flawed)}, and so will what is "
            "computed from them. The run that made it may have diverged."
        )


def _read_member(archive: zipfile.ZipFile, name: str, path: str) -> Array:
    """One array, whose header is checked before any memory is set aside for it."""
    with _naming_damage(path), archive.open(f"{name}.npy") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        stored = archive.getinfo(file.name).file_size - file.tell()
    refusal, size = f"{path} is inconsistent: {name} cannot be read", prod(shape) * dtype.itemsize
    if dtype.hasobject:
        raise ValueError(f"{refusal}, as it holds pickled objects, which are never loaded.")
    if size != stored:
        raise ValueError(
            f"{refusal}, as its shape {shape} needs {size} bytes, but {stored} are stored."
        )
    require_memory(size, f"{path} is oversized: its {name}", "Use a larger machine.")
    with _naming_damage(path, unless=(MemoryError,)), archive.open(f"{name}.npy") as file:
        return npy.read_array(file, allow_pickle=False)
