"""Compile one package of message definitions with CMake, as colcon would."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from ...errors import SetupError

RECIPE = Path(__file__).parent / "cmake" / "interfaces.cmake"

_PROJECT = """cmake_minimum_required(VERSION 3.21)
project({package})
find_package(ament_cmake REQUIRED)
include(interfaces.cmake)
generate_interfaces()
ament_package()
"""
_MANIFEST = """<package format="3">
  <name>{package}</name>
  <version>0.0.0</version>
  <description>Generated message types</description>
  <maintainer email="nobody@example.com">nobody</maintainer>
  <license>Apache-2.0</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
"""


def generate(package: str, definitions: Path, work: Path, lock: int) -> Path:
    """Build in the new folder `work`, and return a prefix that may be moved. Raises SetupError.

    The tools inherit the descriptor `lock`, so that it stays held as long as any of them writes.
    """
    source, build, prefix = work / "source", work / "build", work / "install"
    _write_project(package, definitions, source)
    environment = _environment()
    settings = {
        "CMAKE_INSTALL_PREFIX": prefix,
        "CMAKE_INSTALL_RPATH": "$ORIGIN;$ORIGIN/../../lib",
        "CMAKE_BUILD_TYPE": "None",
        "PYTHON_INSTALL_DIR": "python",
        "Python3_EXECUTABLE": sys.executable,
        "PYTHON_EXECUTABLE": sys.executable,
        "BUILD_TESTING": "OFF",
        "WITHOUT_CPP": "ON",
    }
    configure = ["-S", str(source), "-B", str(build), *(f"-D{name}={value}" for name, value in settings.items())]
    compile_all = ["--build", str(build), "--target", "install", "--parallel", str(min(os.cpu_count() or 1, 8))]
    for arguments in (configure, compile_all):
        _run(["cmake", *arguments], environment, work.with_suffix(".log"), lock)
    work.with_suffix(".log").unlink()
    return prefix


def _write_project(package: str, definitions: Path, source: Path) -> None:
    source.mkdir(parents=True)
    for kind in ("msg", "srv"):
        if (definitions / kind).is_dir():
            shutil.copytree(definitions / kind, source / kind)
    shutil.copy(RECIPE, source)
    (source / "CMakeLists.txt").write_text(_PROJECT.format(package=package))
    (source / "package.xml").write_text(_MANIFEST.format(package=package))


def _environment() -> dict[str, str]:
    """ROS wheels lie in this Python's prefix, which nothing has told CMake about."""
    environment = dict(os.environ)
    additions = {"PATH": str(Path(sys.executable).parent)}
    if Path(sys.prefix, "share", "ament_index").is_dir():
        additions |= {"AMENT_PREFIX_PATH": sys.prefix, "CMAKE_PREFIX_PATH": sys.prefix}
    for name, folder in additions.items():
        environment[name] = os.pathsep.join(filter(None, [folder, environment.get(name)]))
    for tool in ("cmake", "make", environment.get("CXX", "c++").partition(" ")[0]):
        if not shutil.which(tool, path=environment["PATH"]):
            raise SetupError(
                f"generating the message types needs {tool}; "
                "on Debian or Ubuntu: apt install build-essential cmake python3-dev"
            )
    return environment


def _run(command: list[str], environment: dict[str, str], log: Path, lock: int) -> None:
    with open(log, "w") as output:
        process = subprocess.Popen(
            command, env=environment, stdout=output, stderr=output, pass_fds=[lock], start_new_session=True
        )
    try:
        process.wait()
    except BaseException:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        raise
    if process.returncode:
        raise SetupError(
            f"generating the message types failed; {log} says why. "
            "It needs Python's headers (python3-dev) and ROS's rosidl_default_generators"
        )
