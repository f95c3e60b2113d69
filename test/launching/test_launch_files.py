"""Each way of installing gives `ros2 launch` all that the docs' commands need."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from launch_reading import (
    CHECKOUT,
    PACKAGE,
    LaunchFile,
    arguments_in_tables,
    arguments_in_text,
    documented_commands,
    documented_files,
)

RELEASED = {
    "slam.launch.py": {"params_file", "namespace", "use_sim_time", "autostart", "map_file_name", "rviz"}
    | {f"{name}_topic" for name in ("odom", "detections", "detections_2d", "camera_info", "label_info")}
    | {"tf_topic", "tf_static_topic"},
    "replay.launch.py": {"bag", "rate", "delay"},
}


def run(*command, cwd):
    """The ROS wheels and their CMake lie in this Python's prefix; a sourced ROS is in the environment already."""
    added = {"PATH": Path(sys.executable).parent, "AMENT_PREFIX_PATH": sys.prefix, "CMAKE_PREFIX_PATH": sys.prefix}
    paths = {name: os.pathsep.join(filter(None, [str(path), os.environ.get(name)])) for name, path in added.items()}
    done = subprocess.run(command, cwd=cwd, env=os.environ | paths, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def install_with_cmake(work, prefix):
    """As colcon does, but for the messages, which take a minute to compile."""
    settings = [f"-DCMAKE_INSTALL_PREFIX={prefix}", f"-DPython3_EXECUTABLE={sys.executable}", "-DBUILD_TESTING=OFF"]
    run("cmake", "-S", CHECKOUT, "-B", work, *settings, cwd=work)
    run("cmake", "--install", work, "--component", "uncompiled", cwd=work)


def install_with_setuptools(work, prefix):
    """By way of a source archive, so that MANIFEST.in is tried too. It is made in a copy, as it leaves files behind."""
    left_out = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "install", "log", "out")
    copy = shutil.copytree(CHECKOUT, work / "copy", ignore=left_out)
    run(sys.executable, "-c", "from setuptools import build_meta; build_meta.build_sdist('..')", cwd=copy)
    (archive,) = work.glob("*.tar.gz")
    run("tar", "--extract", "--strip-components=1", "--file", archive, cwd=work)
    run(sys.executable, "setup.py", "install_data", "--install-dir", prefix, cwd=work)


@pytest.fixture(scope="module", params=[install_with_cmake, install_with_setuptools], ids=["colcon", "pip"])
def prefix(request, tmp_path_factory):
    request.param(tmp_path_factory.mktemp("work"), prefix := tmp_path_factory.mktemp("prefix"))
    return prefix


def find(prefix, name):
    """`ros2 launch` looks through all of the share directory, and refuses a name that it finds twice."""
    share = prefix / "share" / PACKAGE
    found = list(share.rglob(name))
    assert len(found) == 1, f"{name} is installed {len(found)} times"
    return LaunchFile(found[0], share)


def test_the_docs_name_the_released_files_and_arguments():
    assert set(documented_files()) >= set(RELEASED) and documented_commands()
    assert arguments_in_tables() >= RELEASED["slam.launch.py"]
    assert arguments_in_text("replay.launch.py") >= RELEASED["replay.launch.py"]


def test_the_package_is_in_the_ament_index(prefix):
    assert (prefix / "share/ament_index/resource_index/packages" / PACKAGE).is_file()


@pytest.mark.parametrize("name", documented_files())
def test_a_launch_file_is_installed_once_with_all_that_it_includes_or_opens(prefix, name):
    file = find(prefix, name)
    assert "generate_launch_description" in file.functions()
    assert file.files() and [path for path in file.files() if not path.is_file()] == []


def test_the_node_that_is_launched_is_installed(prefix):
    (executable,) = {executable for name in documented_files() for executable in find(prefix, name).executables()}
    assert os.access(prefix / "lib" / PACKAGE / executable, os.X_OK)


@pytest.mark.parametrize("name", documented_files())
def test_the_arguments_in_the_docs_are_declared(prefix, name):
    """`ros2 launch` takes any argument in silence, so one that is not declared would just have no effect."""
    in_commands = (arguments for file, arguments in documented_commands() if file == name)
    used = arguments_in_tables().union(arguments_in_text(name), *in_commands)
    assert used - find(prefix, name).arguments() == set()


@pytest.mark.parametrize("name", documented_files())
def test_what_a_launch_file_imports_is_a_dependency(prefix, name):
    manifest = ElementTree.parse(prefix / "share" / PACKAGE / "package.xml")
    declared = {entry.text for tag in ("depend", "exec_depend") for entry in manifest.iter(tag)}
    assert find(prefix, name).imports() - sys.stdlib_module_names - declared == set()
