"""Make the message types importable. What the ROS install lacks is generated once, and cached."""

import ctypes
import fcntl
import hashlib
import importlib
import importlib.metadata
import importlib.util
import os
import pkgutil
import platform
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np

import constellation_merge_ros

from ...errors import SetupError
from ...inputs.messages.typestore import DEFINITIONS
from ...outputs.message_types import OWN_DEFINITIONS, PACKAGE
from .generation import RECIPE, generate

_SOURCES = {PACKAGE: OWN_DEFINITIONS, "vision_msgs": DEFINITIONS / "vision_msgs", "tf2_msgs": DEFINITIONS / "tf2_msgs"}


def ensure_interfaces() -> None:
    """After this, `constellation_merge_ros.msg`, `.srv`, `vision_msgs` and `tf2_msgs` import. Raises SetupError."""
    _require_rclpy()
    _join_generated_subpackages()
    for package, source in _SOURCES.items():
        ensure_package(package, source)


def ensure_package(package: str, source: Path) -> Path | None:
    """Make the types in `source`/msg importable. Returns their prefix, unless they were already. Raises SetupError."""
    if _installed(package):
        return None
    _load(prefix := _cached(package, source))
    return prefix


def ros_type(name: str) -> Any:
    """rclpy's class for a type such as `nav_msgs/msg/Odometry`. Raises ImportError or AttributeError."""
    module, _, leaf = name.rpartition("/")
    return getattr(importlib.import_module(module.replace("/", ".")), leaf)


def _require_rclpy() -> None:
    try:
        importlib.import_module("rclpy")
    except ImportError as error:
        raise SetupError(
            f'this needs ROS 2 ({error}); source a ROS install, or run pip install ".[ros]" in the checkout'
        ) from error


def _join_generated_subpackages() -> None:
    """A source or pip copy of this package would otherwise hide `.msg` and `.srv`, which lie elsewhere."""
    constellation_merge_ros.__path__[:] = pkgutil.extend_path(constellation_merge_ros.__path__, PACKAGE)
    importlib.invalidate_caches()


def _installed(package: str) -> bool:
    try:
        spec = importlib.util.find_spec(f"{package}.msg")
    except ModuleNotFoundError:
        return False
    return spec is not None and spec.origin is not None  # a bare folder of .msg files has no origin


def _cached(package: str, source: Path) -> Path:
    """The install prefix of the generated package. It appears by a rename, so it is whole or absent."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / PACKAGE
    prefix = cache / f"{package}-{_fingerprint(source)}"
    if prefix.is_dir():
        return prefix
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with open(f"{prefix}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not prefix.is_dir():
                print(f"Generating the message types of {package}, once, into {cache}", file=sys.stderr, flush=True)
                _generate_whole(package, source, prefix, lock.fileno())
    except OSError as error:
        raise SetupError(
            f"cannot generate {package} in {cache}: {error}; set XDG_CACHE_HOME to a folder that can be written"
        ) from error
    return prefix


def _generate_whole(package: str, source: Path, prefix: Path, lock: int) -> None:
    work = Path(f"{prefix}.partial")
    shutil.rmtree(work, ignore_errors=True)
    try:
        generate(package, source, work, lock).rename(prefix)
    finally:
        shutil.rmtree(work, ignore_errors=True)


def _fingerprint(source: Path) -> str:
    """Changes with whatever would make the compiled types unfit: definitions, ROS, Python and NumPy."""
    setting = (importlib.metadata.version("rclpy"), sys.implementation.cache_tag, np.__version__.split(".")[0])
    digest = hashlib.sha256(repr((setting, platform.machine(), platform.libc_ver())).encode())
    for path in [RECIPE, *sorted(source.glob("msg/*.msg")), *sorted(source.glob("srv/*.srv"))]:
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def _load(prefix: Path) -> None:
    # ROS opens type support by bare library name, and LD_LIBRARY_PATH is only read at start-up.
    # A library that is already loaded is found by that name.
    for library in sorted(prefix.glob("lib/*.so")):
        ctypes.CDLL(str(library))
    sys.path.append(str(prefix / "python"))
    _join_generated_subpackages()
