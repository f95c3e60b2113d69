"""The `constellation-merge` command. Each subcommand imports what it needs, so that `replay` needs no ROS."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from ..errors import UserError
from .collector import collect_rarely

_PROGRAM = "constellation-merge"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_BAG_HELP = "a rosbag2 directory, or an .mcap, .db3 or ROS 1 .bag file"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 when done, 2 for bad input or usage, and 130 when interrupted."""
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, "1")  # all matrices are small, so threads only cost time
    words = list(sys.argv[1:] if arguments is None else arguments)
    live = words[:1] in (["node"], ["play"])
    own = words.index("--ros-args") if live and "--ros-args" in words else len(words)
    if not live:
        collect_rarely()
    earlier_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        options = _parser().parse_args(words[:own], argparse.Namespace(ros_args=words[own:]))
        from . import commands

        return getattr(commands, options.command)(options)
    except UserError as error:
        print(f"{_PROGRAM}: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"{_PROGRAM}: interrupted", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, earlier_handler or signal.SIG_DFL)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}; see `{self.prog} --help`")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog=_PROGRAM, description="Object-level SLAM that closes loops by merging constellations.")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_options, summary in (
        ("replay", _replay_options, "Map a bag, as fast as it goes. Needs no ROS."),
        ("node", _node_options, "Run the live node."),
        ("play", _play_options, "Publish a bag with /clock."),
        ("simulate", _simulate_options, "Write a simulated drive as a bag, with its truth."),
        ("merge", _merge_options, "Join saved maps."),
        ("fleet", _fleet_options, "Map several robots' bags on one clock, as a fleet. Needs no ROS."),
        ("edit", _edit_options, "Name, correct, pin, add or delete a landmark of a saved map."),
        ("export", _export_options, "Write a saved map as CSV, as GeoJSON or for Nav2's map server."),
    ):
        add_options(subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser


def _result_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where the results go, in place of earlier ones"
    )
    _parameter_options(parser)


def _parameter_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--params", type=Path, action="append", default=[], metavar="FILE", help="a ROS 2 parameter file; repeatable")
    add("-p", "--param", action="append", default=[], metavar="NAME:=VALUE", help="one parameter; repeatable")


def _storage_option(parser: argparse.ArgumentParser, bag: str) -> None:
    text = f"the format of {bag}: mcap (default), or sqlite3, which Humble plays with no plugin"
    parser.add_argument("--storage", choices=("mcap", "sqlite3"), default="mcap", help=text)


def _replay_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", type=Path, metavar="BAG", help=_BAG_HELP)
    _result_options(parser)
    parser.add_argument("--map", type=Path, metavar="FILE", help="a saved map to find the robot in and extend")
    parser.add_argument("--no-output-bag", action="store_true", help="do not write DIR/output, which saves time")
    _storage_option(parser, "DIR/output")
    add = parser.add_argument_group("topics", "Needed only where the bag has several of a type.").add_argument
    add("--odom-topic", metavar="TOPIC", help="the Odometry topic")
    for name, text in (
        ("detections", "a topic of detections; once for each sensor"),
        ("camera-info", "a CameraInfo topic; once for each topic of 2D boxes, in their order"),
        ("tf", "a TF topic, static if its name ends in tf_static; once for each"),
    ):
        add(f"--{name}-topic", action="append", default=[], metavar="TOPIC", help=text)
    add("--label-info-topic", metavar="TOPIC", help="the LabelInfo topic")


def _node_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [-h] [--ros-args ...]"
    parser.epilog = "Example: %(prog)s --ros-args --params-file robot.yaml -r odom:=/wheel/odom -p planar:=true"


def _play_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", type=Path, metavar="BAG", help=_BAG_HELP)
    parser.add_argument("--rate", type=float, default=1.0, help="times the recorded speed (default: 1)")
    parser.add_argument("--loop", action="store_true", help="start again at the end")
    parser.epilog = "Arguments after --ros-args go to ROS."


def _simulate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="BAG", help="the bag's directory, which must not exist")
    add("--seed", type=int, help="draws the world and the noise (default: 0)")
    add("--route", help="loops (default), lap, open, streets or rows")
    add("--noise", help="low (default) or high")
    add("--sensor", help="depth (default) or boxes")
    add("-s", "--set", action="append", default=[], metavar="NAME:=VALUE", help="any field in docs/simulator.md")
    _storage_option(parser, "the bag")


def _merge_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("maps", type=Path, nargs="+", metavar="MAP", help="saved maps; the first gives the frame")
    _result_options(parser)


def _fleet_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("robots", nargs="+", metavar="NAME=BAG", help="a robot's name and its bag")
    _result_options(parser)
    parser.add_argument("--no-output-bag", action="store_true", help="do not write DIR/NAME/output, which saves time")
    _storage_option(parser, "DIR/NAME/output")


def _edit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("map", type=Path, metavar="MAP", help="the saved map, which is changed in place")
    which = parser.add_mutually_exclusive_group(required=True).add_argument
    which("--id", type=int, help="the landmark, as in landmarks.csv")
    which("--add", action="store_true", help="add a landmark, which needs --class and --position")
    add("--name", help="its name, which is also its TF frame; empty for none")
    add("--class", dest="label", metavar="CLASS", help="its class; empty for the detector's")
    add("--position", type=float, nargs=3, metavar=("X", "Y", "Z"), help="in the map frame, m")
    add("--heading", type=float, help="about the map's z axis, rad")
    add("--size", type=float, nargs=3, metavar=("X", "Y", "Z"), help="of an added landmark, m")
    for name, on, off in (("pinned", "pin", "unpin"), ("deleted", "delete", "restore")):
        either = parser.add_mutually_exclusive_group().add_argument
        either(f"--{on}", dest=name, action="store_const", const=True, help=f"{on} it")
        either(f"--{off}", dest=name, action="store_const", const=False, help=f"take --{on} back")
    _parameter_options(parser)


def _export_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("map", type=Path, metavar="MAP", help="a saved map")
    add("--out", type=Path, required=True, metavar="FILE", help="a .csv, a .geojson, or a .yaml with its image")
    add("--crs", help="the map's coordinate system, as in EPSG:32632, for longitude and latitude in GeoJSON")
    _parameter_options(parser)
