"""Two nodes on the odometry topic are named, and one of them is followed."""

import numpy as np
import pytest
from input_kit import Feed, at, odometry

from constellation_merge_ros.calibration.findings import all_findings
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Break


def source(rate, height, phase=0.0, drift=0.0, until=30.0, **frames):
    """Along x at 1 m/s. The sources differ in z by a trace, which tells whose a sample is."""
    times = phase + np.arange(round(until * rate)) / rate
    return [(t, odometry(t, (t, drift * t + height, 1e-6 * bool(height or drift)), **frames)) for t in times.tolist()]


def played(*sources):
    feed = Feed().play([message for _, message in sorted(sum(sources, []), key=lambda one: one[0])])
    faults = all_findings(Engine(feed.config).progress(), feed.intake.dropped, feed.intake.advice)
    return feed, [fault.code for fault in faults]


@pytest.mark.parametrize(
    "other",
    [
        {"rate": 10, "height": 0.0, "phase": 0.05, "drift": 0.05},
        {"rate": 10, "height": 0.0, "drift": 0.05},
        {"rate": 10, "height": 40.0, "phase": 0.05},
        {"rate": 50, "height": 0.4, "phase": 0.005},
        {"rate": 1, "height": 3.0, "phase": 0.05},
        {"rate": 10, "height": 3.0, "phase": 0.05, "parent": "other"},
    ],
    ids=["drifting apart", "same stamps", "far apart", "faster", "slower", "another frame"],
)
def test_one_of_two_sources_is_followed(other):
    feed, codes = played(source(10, 0.0), source(**other))
    late = [one for one in feed.samples if one.stamp_ns > at(15.0)]
    assert codes == ["several_odometries"] and len({one.odom_from_base[2, 3] for one in late}) == 1
    assert len(late) >= 145 and all(one.after is Break.NONE for one in late)


def test_the_other_source_takes_over_when_the_followed_one_stops():
    feed, _ = played(source(10, 0.0, until=10.0), source(10, 40.0, 0.05))
    assert feed.intake.breaks == 1 and feed.samples[-1].stamp_ns == at(29.95)


@pytest.mark.parametrize(("share", "sigma"), [(1.0, 0.1), (0.1, 5.0)], ids=["jitter", "spikes"])
def test_one_noisy_source_is_not_taken_for_two(share, sigma):
    rng = np.random.default_rng(0)
    errors = rng.normal(0.0, sigma, (3000, 2)) * (rng.random((3000, 1)) < share)
    _, codes = played([(k, odometry(k / 20, (k / 100 + x, y, 0.0))) for k, (x, y) in enumerate(errors.tolist())])
    assert not codes
