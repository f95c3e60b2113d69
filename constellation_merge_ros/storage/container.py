"""The container of a saved map: a ZIP of NumPy arrays (.npz) with a JSON header. It holds no pickle."""

import contextlib
import json
import math
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import MapFileError
from ..scratch import Scratch, clear_dead, keep

FORMAT, VERSION = "constellation-merge-map", 3
MAX_BYTES = 1 << 30
"""Of the unpacked contents: several hundred kilometres of dense map."""
_HEADER = "header.json"
_PARTIAL, _DRAFT = ".partial", "draft.cmap"
_ARRAY_MAGIC = b"\x93NUMPY\x01\x00"
_ARRAY_HEADER = re.compile(
    rb"\{'descr': '(?P<type>[<>|][biuf][1248])', 'fortran_order': False, 'shape': \((?P<shape>[0-9, ]*)\), \} *\n"
)
"""All that NumPy writes for plain numbers. Its own reader takes the header for Python source, and warns of damage."""


def write_container(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Replace the file in one step, so that it is always either the old map or the new. Raises MapFileError."""
    if sum(array.nbytes for array in arrays.values()) > MAX_BYTES:
        raise MapFileError(f"cannot save {path}: the map is over {MAX_BYTES >> 20} MiB and could not be loaded again")
    target = Path(os.path.realpath(path))
    try:
        clear_dead(target.parent, f".{target.name}.", _PARTIAL, lambda dead: _keep_only_copy(dead / _DRAFT, target))
        with Scratch(target.parent, f".{target.name}.", _PARTIAL) as scratch:
            with open(draft := scratch / _DRAFT, "wb") as file:
                _pack(file, {"format": FORMAT, "version": VERSION} | header, arrays)
                file.flush()
                os.fsync(file.fileno())
            os.chmod(draft, target.stat().st_mode & 0o777 if target.exists() else 0o644)
            os.replace(draft, target)
            _sync_folder(target.parent)
    except OSError as error:
        raise MapFileError(f"cannot save {path}: {error.strerror or error}; any earlier file is unchanged") from error


def _keep_only_copy(draft: Path, target: Path) -> bool:
    """A first save that was killed just before its rename has left a whole map, of which there is no other file."""
    if not target.exists() and zipfile.is_zipfile(draft):  # The archive's index is written last.
        keep(draft, target.parent, f"{target.name}.unsaved")
    return True


def _pack(file: Any, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        # Members opened by name carry a fixed date, so the same map gives the same bytes.
        with archive.open(_HEADER, "w") as member:
            member.write(json.dumps(header, allow_nan=False).encode())
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array), (1, 0), allow_pickle=False)


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Some file systems cannot sync a folder; the file itself is on disk.
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def read_container(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Raises MapFileError."""
    if not path.is_file():
        raise MapFileError(f"cannot load {path}: " + ("it is not a file" if path.exists() else "there is no such file"))
    try:
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                raise MapFileError(f"{path} is not a saved map")
            with zipfile.ZipFile(file) as archive:
                header = _read_header(path, archive)
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                return header, {name.removesuffix(".npy"): _read_array(archive, name) for name in names}
    except PermissionError as error:
        raise MapFileError(f"cannot load {path}: {error.strerror}") from error
    except MapFileError:
        raise
    except MemoryError as error:
        raise MapFileError(f"cannot load {path}: it is damaged, or there is not enough memory") from error
    except Exception as error:  # zipfile, each of its decompressors and json have their own ways to fail.
        raise MapFileError(f"{path} is damaged: {str(error) or 'it ends too soon'}") from error


def _read_header(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_BYTES:
        raise MapFileError(f"{path} is too large: it unpacks to {size >> 20} MiB, and the limit is {MAX_BYTES >> 20}")
    header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise MapFileError(f"{path} is not a saved map")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > VERSION:
        raise MapFileError(f"{path} has format version {version}, and this release reads up to {VERSION}; upgrade it")
    return header


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Memory is taken for the bytes that are there, not for the shape that the member claims."""
    with archive.open(name) as member:
        magic, length = member.read(len(_ARRAY_MAGIC)), int.from_bytes(member.read(2), "little")
        header = _ARRAY_HEADER.fullmatch(member.read(length))
        if magic != _ARRAY_MAGIC or not header:
            raise ValueError(f"the header of {name!r} does not describe plain numbers")
        dtype, data = np.dtype(header["type"].decode()), member.read()
    shape = [int(size) for size in header["shape"].replace(b",", b" ").split()]
    if math.prod(shape) * dtype.itemsize != len(data):
        raise ValueError(f"{name!r} is not of the size that its header gives")
    return np.frombuffer(data, dtype).reshape(shape)
