"""Drives for the engine's tests."""

from dataclasses import replace
from functools import cache
from itertools import accumulate

import numpy as np

from constellation_merge_ros.arrays.geometry import assemble, inverse, lengths, transform
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry, Scan
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.detector import make_stream
from constellation_merge_ros.simulation.drive import Drive, period_ns
from constellation_merge_ros.simulation.scoring import score


@cache
def world(**fields):
    return simulate(Scenario(**fields))


def steps_of(poses):
    return inverse(poses[:-1]) @ poses[1:]


def redriven(sim, rows, steps):
    """The same world, with the robot at these rows of its drive, and these steps of odometry between them."""
    odometry = np.array(list(accumulate(steps, np.matmul, initial=sim.drive.odom_from_base[rows[0]])))
    stamps_ns = sim.drive.stamps_ns[0] + period_ns(sim.scenario.odometry_rate) * np.arange(len(rows))
    drive = Drive(stamps_ns, sim.drive.world_from_base[rows], odometry)
    streams = tuple(make_stream(sim.scenario, sim.objects, drive, stream.camera) for stream in sim.streams)
    return replace(sim, drive=drive, streams=streams)


def blind_to(sim, hidden, when):
    """The records of a drive of laps, without some objects where `when` holds for the laps driven."""
    (stream,) = sim.streams
    lap_ns = np.ptp(sim.drive.stamps_ns) / sim.scenario.laps
    for record in sim.records():
        if isinstance(record, Scan) and when((record.stamp_ns - sim.drive.stamps_ns[0]) / lap_ns):
            row = stream.stamps_ns.searchsorted(record.stamp_ns)
            kept = np.flatnonzero(~np.isin(stream.objects[stream.starts[row] + record.indices], hidden))
            columns = {name: getattr(record, name)[kept] for name in ("points", "indices", "sizes")}
            record = replace(record, labels=tuple(record.labels[k] for k in kept), **columns)
        yield record


def configured(sim, **parameters):
    """`merging__mode="off"` sets merging.mode."""
    return Config().updated(sim.parameters | {name.replace("__", "."): value for name, value in parameters.items()})


def feed(engine, records, finish=True):
    for record in records:
        engine.add(record)
    if finish:
        engine.finish()
    return engine


def driven(sim, finish=True, **parameters):
    return feed(Engine(configured(sim, **parameters), keep_history=True), sim.records(), finish)


def scored(sim, engine):
    return score(sim, engine.trajectory(), engine.associations())


def at(x, y=0.0):
    return assemble(np.eye(3), [x, y, 0.0])


def scan(step, pose, points, labels=None, **fields):
    """Exact detections of points in the odometry frame, at 10 Hz."""
    points = transform(inverse(pose), np.reshape(points, (-1, 3)).astype(float))
    labels = tuple(labels or ["tree"] * len(points))
    made = Scan(step * 10**8, pose, np.eye(4), "eye", points, labels, np.arange(len(points)), np.zeros_like(points))
    return [Odometry(step * 10**8, pose), replace(made, **fields)]


def drive_past(points, labels, xs, reach=8.0, seen_from=None):
    """Along the x axis, seeing all round. `seen_from` gives the true x where odometry says otherwise."""
    points, labels = np.asarray(points, float), np.asarray(labels)
    for step, (x, true_x) in enumerate(zip(xs, xs if seen_from is None else seen_from, strict=True)):
        near = lengths(points - [true_x, 0, 0]) <= reach
        yield from scan(step, at(x), points[near] + [x - true_x, 0, 0], labels[near].tolist())
