"""What the live node costs on a robot with a fast detector and fast odometry, and no viewer."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from constellation_merge_ros.ros.playback.isolation import isolate_dds
from constellation_merge_ros.simulation import Scenario, simulate

BUSY = Scenario(
    route="lap", planar=True, laps=1.1, density=0.25, field_of_view=2.2, odometry_rate=200.0, detection_rate=30.0
)
"""About 20 objects are in view."""
_START_S, _SETTLE_S = 120.0, 1.0


def _cpu_seconds(pid):
    """Of the node, and of its worker."""
    tasks = Path(f"/proc/{pid}/task").iterdir()
    family = [pid, *(child for task in tasks for child in (task / "children").read_text().split())]
    fields = [Path(f"/proc/{one}/stat").read_text().rpartition(")")[2].split() for one in family]
    own, *others = ((int(one[11]) + int(one[12])) / os.sysconf("SC_CLK_TCK") for one in fields)
    return own, sum(others)


def _shares(source, bag, seconds):
    command = [sys.executable, "-m", "constellation_merge_ros"]
    words = ["node", "--ros-args", "--params-file", bag / "params.yaml"]
    environment = os.environ | {"PYTHONPATH": str(source), "RCUTILS_LOGGING_USE_STDOUT": "0"}
    with subprocess.Popen([*command, *words], cwd=source, env=environment, stderr=subprocess.PIPE, text=True) as node:
        try:
            if not any(line.rstrip().endswith("active") for line in node.stderr):
                raise RuntimeError(f"the node in {source} did not start")
            before = _cpu_seconds(node.pid)
            subprocess.run([*command, "play", bag], check=True, timeout=_START_S + seconds)
            time.sleep(_SETTLE_S)
            return [(now - then) / seconds for now, then in zip(_cpu_seconds(node.pid), before, strict=True)]
        finally:
            node.terminate()
            node.communicate()


def node_shares(sources):
    """For the package in each of these folders, the share of a core that the node takes, and that its worker takes."""
    isolate_dds()
    sim = simulate(BUSY)
    with tempfile.TemporaryDirectory() as name:
        sim.write(bag := Path(name) / "bag")
        return [_shares(source, bag, (sim.drive.stamps_ns[-1] - sim.drive.stamps_ns[0]) * 1e-9) for source in sources]
