"""The `node` and `play` commands."""

import contextlib
import gc
import math
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import UserError
from ..inputs.bags.reader import Bag
from .interfaces import ensure_interfaces

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_LAST_ANSWERS_S = 2.0


def run_node(ros_args: list[str]) -> int:
    """Run the node until a signal ends it. Raises UserError."""
    with contextlib.suppress(KeyboardInterrupt):
        _prepare()
        from rclpy.executors import SingleThreadedExecutor

        from .node.lifecycle import ConstellationMerge
        from .node.parameters import split_arguments

        sources, ros_args = split_arguments(ros_args)
        with _ros(ros_args):
            executor, node = SingleThreadedExecutor(), ConstellationMerge(sources)
            executor.add_node(node)
            with contextlib.closing(node):
                node.autostart()
                _favour_transforms()
                stopped = _catch_signals()
                while not stopped():
                    executor.spin_once(timeout_sec=0.2)
                node.close()  # This refuses the calls that still wait, and only the executor can send that.
                deadline = time.monotonic() + _LAST_ANSWERS_S
                while node.owes_answers() and time.monotonic() < deadline:
                    executor.spin_once(timeout_sec=0.05)
            executor.shutdown()
            node.destroy_node()
    return 0


def run_player(bag: Path, rate: float, loop: bool, ros_args: list[str]) -> int:
    """Play a bag at `rate` times its speed. Raises UserError."""
    if not 0.0 < rate < math.inf:
        raise UserError(f"the rate must be a number above 0, not {rate}")
    with contextlib.suppress(KeyboardInterrupt), Bag(bag) as opened:
        _prepare()
        from rclpy.node import Node

        from .playback.player import Player

        with _ros(ros_args):
            node = Node("constellation_merge_player", start_parameter_services=False)
            Player(node, opened, rate, _catch_signals()).play(loop)
            node.destroy_node()
    return 0


def _prepare() -> None:
    """Until there is something to finish, either signal simply interrupts."""
    for number in _SIGNALS:
        signal.signal(number, signal.default_int_handler)
    ensure_interfaces()


def _favour_transforms() -> None:
    """Their thread should wait neither for a collection of all that was imported nor, for long, for the GIL."""
    gc.freeze()
    sys.setswitchinterval(0.001)


def _catch_signals() -> Callable[[], bool]:
    """From now on a signal only asks to stop, so a second one cannot cut the last save short."""
    caught: list[int] = []
    for number in _SIGNALS:
        signal.signal(number, lambda number, _: caught.append(number))
    return lambda: bool(caught)


@contextlib.contextmanager
def _ros(arguments: list[str]) -> Iterator[None]:
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    try:
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise UserError(f"ROS did not start with the arguments {' '.join(arguments)}: {error}") from error
    try:
        yield
    finally:
        rclpy.try_shutdown()
