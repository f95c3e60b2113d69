"""What each subcommand does with its options. Each returns the exit status, or raises UserError."""

import math
import sys
import time
from argparse import Namespace
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from ..arrays.geometry import angle_of
from ..errors import UserError
from ..inputs.parameter_files import load_config, parse_override
from ..outputs.text import safe_label

if TYPE_CHECKING:
    from ..engine import Engine


def replay(options: Namespace) -> int:
    """Map a bag and print the outcome."""
    config = load_config(options.params, options.param, _warn)
    from ..inputs.bags.topics import TopicOptions
    from .replay import replay

    topics = TopicOptions(**{field.name: getattr(options, f"{field.name}_topic") for field in fields(TopicOptions)})
    wanted = {"topics": topics, "map_file": options.map, "output_bag": not options.no_output_bag}
    summary = replay(options.bag, options.out, config, **wanted, storage=options.storage, progress=True, warn=_warn)
    recorded, taken = summary["recording_seconds"], summary["seconds"]["total"]
    print(f"Replayed {recorded:.0f} s of {', '.join(summary['topics']['detections'])} in {taken:.1f} s.")
    if summary["dropped"]:
        print("Dropped:", ", ".join(f"{reason} {count}" for reason, count in summary["dropped"].items()))
    if "localized" in summary and not summary["carries"]:
        unused = any(fault["code"] == "survey_frame" for fault in summary["findings"])
        where = "the survey" if config.landmarks_file and not unused else "the saved map"
        if not summary["localized"]:
            print(f"Not localised in {where}.")
        elif summary["state"] == "localized":
            print(f"Localised in {where}.")
        else:
            print(f"Found in {where}, but {summary['state']} at the end.")
    _print_map(summary, options)
    return 0


def node(options: Namespace) -> int:
    """Run the live node."""
    from ..ros.main import run_node

    return run_node(options.ros_args)


def play(options: Namespace) -> int:
    """Publish a bag."""
    from ..ros.main import run_player

    return run_player(options.bag, options.rate, options.loop, options.ros_args)


def simulate(options: Namespace) -> int:
    """Write a simulated bag."""
    from ..simulation import Scenario, simulate
    from ..simulation.files import write_recording

    defaults = asdict(Scenario())
    values = dict(map(parse_override, options.set))
    values |= {name: value for name, value in vars(options).items() if name in defaults and value is not None}
    simulation = simulate(Scenario(**{name: _scenario_value(name, value, defaults) for name, value in values.items()}))
    truth = simulation.drive, simulation.objects, simulation.detection_truth
    write_recording(options.out, simulation.messages(), simulation.parameters, *truth, options.storage)
    print(f"Wrote {options.out}: {len(simulation.objects.positions)} objects, with params.yaml and the truth.")
    return 0


def merge(options: Namespace) -> int:
    """Join saved maps, and print what was joined and what was not."""
    began, config = time.perf_counter(), load_config(options.params, options.param, _warn)
    from ..joining import join_maps
    from ..outputs import files
    from ..outputs.picture import draw_map

    with files.staged(options.out) as scratch:
        engine, report = join_maps(options.maps, config)
        view = engine.view()
        engine.save(scratch / "map.cmap")
        files.write_trajectory(scratch / "trajectory.tum", view.path_stamps_ns, view.path)
        files.write_landmarks(scratch / "landmarks.csv", view.landmarks)
        draw_map(scratch / "map.png", view, None, engine.decisions())
        seconds = view.progress.seconds | {"total": time.perf_counter() - began}
        summary = files.map_figures(view.progress) | report | {"seconds": seconds, "parameters": config.values()}
        files.write_summary(scratch / "summary.json", summary)
    for joined in report["joined"]:
        print(_joined_line(joined))
    for left in report["not_joined"]:
        print(f"Not joined: {left['map']}: {left['reason']}")
    _print_map(summary, options)
    return 0


def fleet(options: Namespace) -> int:
    """Map several robots' bags, and print who is joined to whom."""
    config, bags = load_config(options.params, options.param, _warn), dict[str, Path]()
    from .fleet import fleet

    for name, _, bag in (word.partition("=") for word in options.robots):
        if not bag or name in bags:
            raise UserError(f"two robots are named {name}" if bag else f"{name!r} is not of the form NAME=BAG")
        bags[name] = Path(bag).expanduser()
    wanted = {"output_bag": not options.no_output_bag, "storage": options.storage}
    for name, summary in fleet(bags, options.out, config, **wanted, warn=_warn).items():
        joined = f"joined with {', '.join(summary['fleet']['joined']) or 'no other robot'}"
        sent = summary["fleet"]["bytes_sent"] / 1e3
        print(f"{name}: {summary['landmarks']} landmarks, {joined}; it sent {sent:.0f} kB.")
    print(f"The results are in {options.out}; look at {options.out / 'map.png'}")
    return 0


def edit(options: Namespace) -> int:
    """Change one landmark of a saved map."""
    from ..catalogue.changes import Change

    engine = _opened(options)
    found = engine.change(Change(**{field.name: getattr(options, field.name) for field in fields(Change)}))
    engine.save(options.map)
    if found is None:
        print(f"Landmark {options.id} is deleted.")
    else:
        place, name = "({:.2f}, {:.2f}, {:.2f}) m".format(*found.position), f" named {found.name}" * bool(found.name)
        print(f"Landmark {found.id} is a {safe_label(found.label)}{name} at {place}{', pinned' * found.pinned}.")
    return 0


def export(options: Namespace) -> int:
    """Write a saved map for another program."""
    from ..outputs.export import export

    view = (engine := _opened(options)).view()
    written = export(view, options.out, engine.config.footprints, options.crs, _warn)
    print(f"Wrote {len(view.landmarks.ids)} landmarks to {' and '.join(map(str, written))}.")
    return 0


def _opened(options: Namespace) -> "Engine":
    """Return an engine that holds the saved map as it is."""
    from ..engine import Engine

    config = load_config(options.params, options.param, _warn)
    return Engine.load(
        options.map, config.updated({"localization_only": False, "landmarks_file": "", "follow_map_frame": False})
    )


def _warn(text: str) -> None:
    tqdm.write(f"warning: {text}", file=sys.stderr)


def _print_map(summary: dict[str, Any], options: Namespace) -> None:
    print(f"{summary['keyframes']} keyframes, {summary['landmarks']} landmarks, {summary['merges']} merges.")
    print(f"The results are in {options.out}; look at {options.out / 'map.png'}")


def _joined_line(joined: dict[str, Any]) -> str:
    middle, offset = ("({:.2f}, {:.2f}, {:.2f}) m".format(*joined[name]) for name in ("middle", "offset"))
    turn = math.degrees(angle_of(np.array(joined["first_from_map"])))
    grounds = f"evidence {joined['evidence']:.1f}"
    if joined["shared_keyframes"]:
        grounds = f"{joined['shared_keyframes']} keyframes in common, which count once"
    return (
        f"Joined: {joined['map']} at {middle}, moved by {offset} and turned by {turn:.1f} degrees; "
        f"{joined['pairs']} landmark pairs, {grounds}"
    )


def _scenario_value(name: str, value: Any, defaults: dict[str, Any]) -> Any:
    if name not in defaults:
        raise UserError(f"the simulator has no field {name!r}; it has {', '.join(defaults)}")
    example = 0 if defaults[name] is None else defaults[name]
    if isinstance(example, tuple) and isinstance(value, list) and all(type(item) in (int, float) for item in value):
        return tuple(value)
    if type(value) is type(example) or (type(value), type(example)) == (int, float):
        return value
    raise UserError(
        f"{name} takes a value like {list(example) if isinstance(example, tuple) else example}, not {value!r}"
    )
