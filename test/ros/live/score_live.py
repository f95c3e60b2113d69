"""Play a recording through the real node, and write its result in the files that `replay` writes.

    python test/ros/live/score_live.py CASE OUT [--rate N] [--replay DIR] [--kill-at S]

CASE holds bag/ and params.yaml. OUT gets trajectory.tum (the keyframes of ~/path), landmarks.csv, live.json, and
memory.csv: once a second, the seconds played and the megabytes of the node and of its worker.
No topic says which detections a track is made of. With --replay, the results of `replay` on the same case say that,
and associations.csv then gives each track the landmark that it has in the live map.
"""

import argparse
import csv
import json
import os
import signal
import sys
import time
from pathlib import Path

import live_rig
import numpy as np
import rclpy
from live_rig import OUTPUTS, Rig, alive, command, resident_mb, stamp_ns, xyz

from constellation_merge_ros.config import Config
from constellation_merge_ros.inputs.parameter_files import load_config
from constellation_merge_ros.outputs.message_types import store
from constellation_merge_ros.outputs.text import csv_label
from constellation_merge_ros.ros.interfaces import ensure_interfaces, ros_type
from constellation_merge_ros.ros.playback.isolation import isolate_dds


class LightRig(Rig):
    """Listens to everything, as RViz would, but decodes a large message only when it is asked for."""

    def listen(self, topic):
        if topic == "/diagnostics":
            return super().listen(topic)
        kept = []

        def note_time(_, info):
            kept.append((info["source_timestamp"], info["received_timestamp"]))

        def keep_last(payload):
            kept[:] = [payload]

        latched = topic in ("~/landmarks", "~/path")
        qos = rclpy.qos.QoSProfile(depth=10_000 if topic == "/tf" else 5, durability=1 if latched else 2)
        callback = note_time if topic == "/tf" else keep_last
        self.node.create_subscription(ros_type(OUTPUTS[topic]), self.name(topic), callback, qos, raw=True)
        return kept

    def latest(self, topic):
        return store().deserialize_cdr(super().latest(topic), OUTPUTS[topic])


class Watch:
    """Samples the memory of both processes, and kills the worker once if it is to."""

    def __init__(self, rig, rate, kill_at_s):
        self._rig, self._rate, self._kill_at_s, self._began, self.samples = rig, rate, kill_at_s, time.monotonic(), []

    def look(self):
        played_s, worker = (time.monotonic() - self._began) * self._rate, self._rig.worker()
        if played_s < len(self.samples) * self._rate or not alive(worker):
            return
        self.samples.append([played_s, resident_mb(self._rig.process.pid), resident_mb(worker)])
        if played_s >= self._kill_at_s:
            os.kill(worker, signal.SIGKILL)
            self._kill_at_s = np.inf


def play(rig, bag, rate, look):
    remaps = [
        word for name in ("odom", "detections", "detections_2d", "camera_info") for word in ("-r", f"/{name}:={name}")
    ]
    with command("play", bag, "--rate", rate, "--ros-args", "-r", f"__ns:={rig.namespace}", *remaps) as player:
        try:
            rig.wait(lambda: look() or player.poll() is not None, "the player to end")
        finally:
            player.kill()
    if player.returncode:
        sys.exit("the player failed")


def write_map(rig, out):
    poses = rig.latest("~/path").poses
    rows = [[stamp_ns(one) / 1e9, *xyz(one.pose.position), *xyz(turn := one.pose.orientation), turn.w] for one in poses]
    np.savetxt(out / "trajectory.tum", rows, fmt="%.6f")
    with open(out / "landmarks.csv", "w", newline="") as file:
        rows = [[one.id, csv_label(one.class_name), *xyz(one.position)] for one in rig.landmarks().values()]
        csv.writer(file).writerows([["id", "class", "x", "y", "z"], *rows])


def write_associations(landmarks, replay, out):
    """Returns figures that show whether the two runs made the same tracks, without which the file means nothing."""
    live = {int(track): one for one in landmarks.values() for track in (one.id, *one.merged_ids)}
    with open(replay / "associations.csv", newline="") as file:
        header, *rows = csv.reader(file)
    with open(replay / "landmarks.csv", newline="") as file:
        places = {row["id"]: np.array([float(row[axis]) for axis in "xyz"]) for row in csv.DictReader(file)}
    with open(out / "associations.csv", "w", newline="") as file:
        csv.writer(file).writerows([header, *([*row[:3], live[int(row[2])].id] for row in rows if int(row[2]) in live)])
    replayed = {int(row[2]): places[row[3]] for row in rows}
    apart = [np.linalg.norm(xyz(live[track].position) - replayed[track]) for track in live.keys() & replayed]
    return {
        "tracks_live": len(live),
        "tracks_replay": len(replayed),
        "tracks_in_both": len(apart),
        "metres_from_replay_median_and_worst": [round(float(np.median(apart)), 3), round(float(max(apart)), 3)],
    }


def longest_gaps_s(rig):
    return (np.diff(rig.heard["/tf"], axis=0).max(axis=0) / 1e9).tolist()


def figures_of(rig, config):
    (sent_s, received_s), values = longest_gaps_s(rig), rig.values()
    history = [pair for message in rig.heard["/diagnostics"] for status in message.status for pair in status.values]
    return {
        "transform_period_s": config.transform_period,
        "longest_gap_as_sent_s": round(sent_s, 4),
        "longest_gap_as_received_s": round(received_s, 4),
        "longest_gap_in_periods": round(received_s / config.transform_period, 2),
        "deepest_queue": max(int(pair.value) for pair in history if pair.key == "queue depth"),
        **{key: value for key, value in values.items() if not key.endswith(("(Hz)", "age (s)", "pid"))},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--rate", type=float, default=5.0, help="times the recorded speed (default: 5)")
    parser.add_argument("--replay", type=Path, metavar="DIR", help="the results of replay on this case")
    parser.add_argument("--kill-at", type=float, default=np.inf, metavar="S", help="kill the worker this far in")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the node is ended too
    isolate_dds()
    ensure_interfaces()
    rclpy.init(args=[], signal_handler_options=rclpy.SignalHandlerOptions.NO)
    live_rig.PATIENCE_S = 86_400.0
    config = load_config([options.case / "params.yaml"], [])
    defaults = {name: Config().values()[name] for name in live_rig.QUICK}
    rig = LightRig(options.out.absolute(), defaults, ["--params-file", options.case / "params.yaml"], shared=True)
    try:
        watch = Watch(rig, options.rate, options.kill_at)
        play(rig, options.case / "bag", options.rate, watch.look)
        np.savetxt(options.out / "memory.csv", watch.samples, fmt="%.1f", delimiter=",")
        print(f"Played. Longest gaps in map to odom so far, sent and received: {longest_gaps_s(rig)} s", flush=True)
        rig.settle()
        figures = figures_of(rig, config)
        write_map(rig, options.out)
        if options.replay:
            figures |= write_associations(rig.landmarks(), options.replay, options.out)
    finally:
        rig.close()
    (options.out / "live.json").write_text(json.dumps(figures, indent=1) + "\n")
    print(json.dumps(figures, indent=1))
    return int(figures["longest_gap_in_periods"] > 2.0)


if __name__ == "__main__":
    sys.exit(main())
