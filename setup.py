"""The pip build. colcon uses CMakeLists.txt instead."""

from pathlib import Path
from xml.etree import ElementTree

from setuptools import setup
from setuptools.command.build_py import build_py

MANIFEST = ElementTree.parse(Path(__file__).parent / "package.xml")


class BuildWithDefinitions(build_py):
    """ROS wants msg/ and srv/ at the top; an installed module needs them inside."""

    def run(self) -> None:
        super().run()
        for folder in ("msg", "srv"):
            self.copy_tree(folder, str(Path(self.build_lib, "constellation_merge_ros", "definitions", folder)))


setup(
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    license=MANIFEST.findtext("license"),
    maintainer=MANIFEST.findtext("maintainer"),
    maintainer_email=MANIFEST.find("maintainer").get("email"),
    cmdclass={"build_py": BuildWithDefinitions},
)
