"""Each point of the sweep as a case, in the layout that score.py and baseline.py read."""

import gzip
import json

import numpy as np
import yaml

from constellation_merge_ros.config import Config
from constellation_merge_ros.inputs.parameter_files import load_config
from constellation_merge_ros.simulation import simulate
from constellation_merge_ros.simulation.files import write_recording
from constellation_merge_ros.simulation.world import CLASSES

_LIMITS = {"apart": 0.5, "same": 0.1}
"""Simulated objects stand at least 1 m apart."""


def cut_to_range(source, max_range, case):
    """Makes `case` of a recorded one. Returns its configuration."""
    case.mkdir(parents=True)
    for name in ("bag", "truth.tum", "truth_detections.csv.gz"):
        (case / name).symlink_to(source / name)
    config = load_config([source / "params.yaml"], []).updated({"detections.max_range": max_range})
    _describe(case, config, json.loads((source / "limits.json").read_text()))
    return config


def simulated(scenario, case):
    """Makes `case` of a simulated drive. Returns its configuration."""
    sim = simulate(scenario)
    write_recording(case / "bag", _boxes_only(sim), sim.parameters, sim.drive, sim.objects, sim.detection_truth)
    (case / "truth.tum").symlink_to(case / "bag" / "truth.tum")
    with gzip.open(case / "truth_detections.csv.gz", "wt") as file:
        print("stamp_ns,index,class,x,y,z", file=file)
        for stamp_ns, index, which in sim.detection_truth.tolist():
            real = which >= 0
            truth = (
                [CLASSES[sim.objects.classes[which]], *sim.objects.positions[which]] if real else ["", *[np.nan] * 3]
            )
            print(stamp_ns, index, *truth, sep=",", file=file)
    config = Config().updated(sim.parameters)
    _describe(case, config, _LIMITS)
    return config


def _boxes_only(sim):
    """The filter adds a result's position to its box's centre, and the simulator fills both."""
    for topic, kind, time_ns, message in sim.messages():
        for detection in getattr(message, "detections", ()):
            position = detection.results[0].pose.pose.position
            position.x = position.y = position.z = 0.0
        yield topic, kind, time_ns, message


def _describe(case, config, limits):
    """The filter needs nested parameters, with no defaults left out. The scorer reads live.tum if it has a limit."""
    nested = {}
    for name, value in config.values().items():
        group, _, leaf = name.rpartition(".")
        (nested.setdefault(group, {}) if group else nested)[leaf] = value
    (case / "params.yaml").write_text(yaml.safe_dump({"/**": {"ros__parameters": nested}}))
    (case / "limits.json").write_text(json.dumps(limits | {"live": 1e9}))
