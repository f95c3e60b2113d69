"""`make demo`: simulate a drive, play it to the real node, and draw the map that the node saves."""

import contextlib
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ...engine import Engine
from ...errors import SetupError, UserError
from ...inputs.parameter_files import load_config
from ...outputs.message_types import PACKAGE
from ...outputs.picture import draw_map
from ...outputs.topics import NODE_NAME
from ...simulation import Scenario, Simulation, simulate
from ...simulation.scoring import trajectory_error
from ..interfaces import ensure_interfaces, ros_type
from .isolation import isolate_dds

_SCENARIO = Scenario(route="loops", noise="high")
_RATE = 6
_PATIENCE_S, _LAST_WAIT_S = 120.0, 0.5


def run_demo(out: Path) -> None:
    """Leaves the bag, the map and its picture in `out`. Raises UserError."""
    isolate_dds()
    ensure_interfaces()
    simulation, bag, saved = simulate(_SCENARIO), out / "bag", out.absolute() / "map.cmap"
    shutil.rmtree(bag, ignore_errors=True)
    simulation.write(bag)
    print(f"Playing {bag} to the node at {_RATE} times its speed", flush=True)
    # The node wraps up soon after the recording has ended, before its silence would count as a fault.
    hurry = ["-p", f"detections.max_delay:={_LAST_WAIT_S}", "-p", "publish_period:=0.2"]
    with _command("node", "--ros-args", "--params-file", str(bag / "params.yaml"), *hurry) as node:
        watcher = _Watcher(node)
        watcher.wait(lambda: "landmarks" in watcher.values)
        with _command("play", str(bag), "--rate", str(_RATE)) as player:
            if player.wait():
                raise SetupError("the player failed")
        watcher.wait(watcher.caught_up)
        watcher.save(saved)
    config = load_config([bag / "params.yaml"], [])
    _report(simulation, Engine.load(saved, config, resume=True), out / "map.png")


class _Watcher:
    """Follows the node's diagnostics."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        import rclpy

        rclpy.init(args=[], signal_handler_options=rclpy.SignalHandlerOptions.NO)
        self.values: dict[str, str] = {}
        self._process, self._node = process, rclpy.create_node("constellation_merge_demo")
        self._spin = lambda: rclpy.spin_once(self._node, timeout_sec=0.1)
        self._node.create_subscription(ros_type("diagnostic_msgs/msg/DiagnosticArray"), "/diagnostics", self._note, 1)

    def wait(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not condition():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise SetupError("the node ended or does not answer")
            self._spin()

    def caught_up(self) -> bool:
        return float(self.values.get("/odom age (s)", 0)) > 2.0 * _LAST_WAIT_S and not float(
            self.values["behind odometry (s)"]
        )

    def save(self, path: Path) -> None:
        service = ros_type(f"{PACKAGE}/srv/MapFile")
        client = self._node.create_client(service, f"/{NODE_NAME}/save_map")
        self.wait(client.service_is_ready)
        answer = client.call_async(service.Request(path=str(path)))
        self.wait(answer.done)
        if not answer.result().success:
            raise SetupError(answer.result().message)

    def _note(self, message: Any) -> None:
        self.values = {pair.key: pair.value for status in message.status for pair in status.values}


@contextlib.contextmanager
def _command(*arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen([sys.executable, "-m", PACKAGE, *arguments]) as process:
        try:
            yield process
        finally:
            process.terminate()


def _report(simulation: Simulation, engine: Engine, picture: Path) -> None:
    view, drive = engine.view(), simulation.drive
    draw_map(picture, view, drive.odom_from_base[:, :3, 3], engine.decisions())
    rows = drive.stamps_ns.searchsorted(view.path_stamps_ns).clip(max=len(drive.stamps_ns) - 1)
    corrected = trajectory_error([simulation], drive.stamps_ns[rows], view.path)
    drifted = trajectory_error([simulation], drive.stamps_ns, drive.odom_from_base)
    progress = view.progress
    print(f"\nLoop closures:  {progress.constellation_merges}")
    print(f"Landmarks:      {progress.landmarks}, after merging {progress.merges} duplicates")
    print(f"Path error:     {corrected:.2f} m RMS (odometry alone: {drifted:.2f} m)")
    print(f"Picture:        {picture}")


if __name__ == "__main__":
    try:
        run_demo(Path(sys.argv[1]))
    except UserError as error:
        sys.exit(f"The demo failed: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
