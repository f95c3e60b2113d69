"""A simulated drive: its measurements in each form, and its truth."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..records import Ints, Odometry, Scan
from .camera import IMAGE_SIZE, make_cameras
from .detector import Stream, make_stream
from .drive import Drive, make_drive
from .files import write_recording
from .messages import Message, make_messages
from .routes import make_route
from .scenario import PLAIN_SCORE, Scenario
from .world import CLASSES, Objects, make_objects


@dataclass(frozen=True)
class Simulation:
    """What `simulate` gives."""

    scenario: Scenario
    objects: Objects
    drive: Drive
    streams: tuple[Stream, ...]
    """One for each camera, the front one first."""

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters that describe this robot, by ROS name."""
        return self.scenario.parameters()

    @property
    def detection_truth(self) -> Ints:
        """(n, 3), in order: each detection's stamp_ns, its index in the message, and its object (-1: clutter)."""
        rows = np.concatenate([stream.truth() for stream in self.streams])
        return rows[np.argsort(rows[:, 0], kind="stable")]

    def records(self) -> Iterator[Odometry | Scan]:
        """The engine's input, in order."""
        odometry = map(Odometry, self.drive.stamps_ns.tolist(), self.drive.odom_from_base.copy())
        sources: list[Iterator[Odometry | Scan]] = [odometry]
        sources += [_scans(stream, self.scenario) for stream in self.streams]
        return heapq.merge(*sources, key=lambda record: record.stamp_ns)

    def messages(self) -> Iterator[Message]:
        """The same as rosbags messages, in order: topic, type, time_ns, message. Each may be changed freely."""
        return make_messages(self.drive, self.streams, self.scenario.tracking_ids)

    def write(self, bag: Path | str) -> None:
        """Write a rosbag2, with params.yaml and the truth in its directory. Raises UserError, as when it exists."""
        write_recording(Path(bag), self.messages(), self.parameters, self.drive, self.objects, self.detection_truth)


def simulate(scenario: Scenario) -> Simulation:
    """Build the world and drive through it. The same scenario gives the same result. Raises UserError."""
    route = make_route(scenario)
    objects, drive = make_objects(scenario, route), make_drive(scenario, route)
    streams = tuple(make_stream(scenario, objects, drive, camera) for camera in make_cameras(scenario))
    return Simulation(scenario, objects, drive, streams)


def _scans(stream: Stream, scenario: Scenario) -> Iterator[Scan]:
    camera, points, sizes, cut = stream.camera, stream.points.copy(), stream.sizes.copy(), None
    if stream.boxes is not None:
        low, high = stream.boxes[:, :2], stream.boxes[:, 2:]
        sizes = np.column_stack([*camera.angles_of(low, high), np.zeros(len(low))])
        cut = np.logical_or.reduce((low <= 0.0) | (high >= IMAGE_SIZE), axis=1)
    scored = not scenario.real_score == scenario.false_score == PLAIN_SCORE
    for scan, stamp_ns in enumerate(stream.stamps_ns.tolist()):
        rows = slice(stream.starts[scan], stream.starts[scan + 1])
        yield Scan(
            stamp_ns=stamp_ns,
            odom_from_base=stream.odom_from_base[scan].copy(),
            base_from_sensor=camera.base_from_sensor.copy(),
            sensor=camera.topic,
            points=points[rows],
            labels=tuple(CLASSES[index] for index in stream.classes[rows]),
            indices=np.arange(rows.stop - rows.start),
            sizes=sizes[rows],
            focal_length=None if cut is None else camera.focal_length,
            cut=None if cut is None else cut[rows],
            tracking_ids=tuple(map(str, stream.sightings[rows])) if scenario.tracking_ids else None,
            scores=stream.scores[rows].copy() if scored else None,
            orientations=None if stream.orientations is None else stream.orientations[rows].copy(),
        )
