"""The pip build. colcon uses CMakeLists.txt instead."""

from pathlib import Path
from xml.etree import ElementTree

from setuptools import setup
from setuptools.command.build_py import build_py

MANIFEST = ElementTree.parse(Path(__file__).parent / "package.xml")
PACKAGE = "constellation_merge_ros"


class BuildWithDefinitions(build_py):
    """ROS wants msg/ and srv/ at the top; an installed module needs them inside."""

    def run(self) -> None:
        super().run()
        for folder in ("msg", "srv"):
            self.copy_tree(folder, str(Path(self.build_lib, PACKAGE, "definitions", folder)))


def files_in(folder: str) -> list[str]:
    return sorted(str(path) for path in Path(folder).iterdir() if path.is_file())


setup(
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    license=MANIFEST.findtext("license"),
    maintainer=MANIFEST.findtext("maintainer"),
    maintainer_email=MANIFEST.find("maintainer").get("email"),
    cmdclass={"build_py": BuildWithDefinitions},
    # What `ros2 launch` needs, in the places where colcon puts it.
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        *((f"share/{PACKAGE}/{folder}", files_in(folder)) for folder in ("config", "launch")),
        (f"lib/{PACKAGE}", ["resource/constellation_merge"]),
    ],
)
