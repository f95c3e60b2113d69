"""What the docs say of the launch files, and what those files declare and need.

ROS 2's `launch` library is not on PyPI, so the files are read here and not run.
"""

import ast
import re
from pathlib import Path

PACKAGE = "constellation_merge_ros"
CHECKOUT = Path(__file__).parents[2]
DOCS = "\n\n".join(page.read_text("utf-8") for page in [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))])

_ARGUMENT = re.compile(r"(\w+):=")
_FILE_NAME = re.compile(r"[\w./-]+\.(py|xml|yaml|json|rviz)")


def documented_commands():
    """The file and the names of the arguments in each `ros2 launch` line."""
    lines = re.findall(rf"ros2 launch {PACKAGE} ([^\s`]+)([^`\n]*)", DOCS.replace("\\\n", " "))
    return [(name, set(_ARGUMENT.findall(rest))) for name, rest in lines]


def documented_files():
    """The names in commands, and those in the text. The launch files of other packages would have to be left out."""
    return sorted({name for name, _ in documented_commands()} | set(re.findall(r"`(\w+\.launch\.py)`", DOCS)))


def arguments_in_tables():
    """Those that tables give for slam.launch.py: its own, a column of launch arguments, or a cell that says so."""
    names = set()
    for table in re.findall(r"(?:^\|.*\n)+", DOCS, re.MULTILINE):
        header, _, *rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()]
        for row in rows:
            for title, cell in zip(header, row, strict=False):
                if title == "`slam.launch.py`":
                    names.update(re.findall(r"`(\w+)`", cell))
                elif "launch argument" in f"{title} {cell}".lower():
                    names.update(_ARGUMENT.findall(cell))
    return names


def arguments_in_text(name):
    """Those of a sentence that begins "`name` takes"."""
    sentences = re.findall(rf"`{re.escape(name)}` takes (.*?)\.\s", DOCS, re.DOTALL)
    return set(re.findall(r"`(\w+)`", " ".join(sentences)))


class LaunchFile:
    """A launch file in the package's share directory."""

    def __init__(self, path, share):
        self._path, self._share = path, share
        self._nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))

    def _calls(self, name):
        calls = (node for node in self._nodes if isinstance(node, ast.Call))
        return [call for call in calls if ast.unparse(call.func).rpartition(".")[2] == name]

    def files(self):
        """Each file name in it is that of a neighbour, through `with_name`, or else a path in the share directory."""
        neighbours = [call.args[0] for call in self._calls("with_name")]
        return [
            (self._path.parent if node in neighbours else self._share) / node.value
            for node in self._nodes
            if isinstance(node, ast.Constant) and _FILE_NAME.fullmatch(str(node.value))
        ]

    def arguments(self):
        """Those that it declares, itself or in a file that it includes."""
        included = [LaunchFile(path, self._share) for path in self.files() if path.suffix == ".py"]
        own = {ast.literal_eval(call.args[0]) for call in self._calls("DeclareLaunchArgument")}
        return own.union(*(file.arguments() for file in included))

    def executables(self):
        """Those of this package that it starts as nodes."""
        nodes = [{word.arg: word.value for word in call.keywords} for call in self._calls("Node")]
        own = [node for node in nodes if ast.unparse(node["package"]) in ("PACKAGE", repr(PACKAGE))]
        return [ast.literal_eval(node["executable"]) for node in own]

    def imports(self):
        """The top-level modules."""
        modules = [node.module for node in self._nodes if isinstance(node, ast.ImportFrom)]
        modules += [alias.name for node in self._nodes if isinstance(node, ast.Import) for alias in node.names]
        return {module.partition(".")[0] for module in modules}

    def functions(self):
        return {node.name for node in self._nodes if isinstance(node, ast.FunctionDef)}
