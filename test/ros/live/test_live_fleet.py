"""Three nodes find each other over DDS and reach one map, though one is killed on the way."""

import signal
import time

import numpy as np
from live_rig import PATIENCE_S, xyz
from live_worlds import lap, positions
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import inverse, transform

PERIOD_S = 0.25
PARTS = {"ant": (0.0, 0.5), "bee": (0.2, 0.8), "cod": (0.3, 0.9)}
SITE = {"world_seed": 3, "size": 1.4, "laps": 1.0, "planar": True, "density": 0.06}
SIMS = {name: lap(**SITE, seed=10 + k, part=part) for k, (name, part) in enumerate(PARTS.items())}


def test_three_nodes_reach_one_map_while_one_is_killed_and_restarted(start):
    def robot(name, **options):
        parameters = {"fleet.enabled": True, "fleet.name": name, "fleet.period": 1.0, "transform_period": PERIOD_S}
        return start(SIMS[name].parameters | parameters, **options)

    def wait(condition, what):
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            assert time.monotonic() < deadline, (what, [rig.values()["joined"] for rig in rigs.values()])
            for rig in rigs.values():
                rig.executor.spin_once(timeout_sec=0.002)

    def agreed():
        first, *others = (rig.landmarks() for rig in rigs.values())
        joined = all(len(rig.values()["joined"].split(", ")) == 2 for rig in rigs.values())
        return joined and all(
            one.keys() == first.keys()
            and max(np.linalg.norm(xyz(one[k].position) - xyz(first[k].position)) for k in one) < 0.05
            for one in others
        )

    rigs = {name: robot(name) for name in SIMS}
    recordings = {name: list(sim.messages()) for name, sim in SIMS.items()}
    half = len(recordings["bee"]) // 2
    for name, rig in rigs.items():
        rig.send(recordings[name][: half if name == "bee" else None])
    wait(lambda: "bee" in rigs["ant"].values()["joined"], "the first join")

    killed = rigs["bee"]
    killed.stop(signal.SIGKILL)
    rigs["bee"] = robot("bee")
    rigs["bee"].send(
        [entry for entry in recordings["bee"][:half] if entry[0] == "/tf_static"] + recordings["bee"][half:]
    )
    wait(agreed, "one map")

    first = SIMS["ant"].drive
    objects = transform(first.odom_from_base[0] @ inverse(first.world_from_base[0]), SIMS["ant"].objects.positions)
    wait(
        lambda: len(set(nearest := KDTree(objects).query(positions(rigs["cod"]))[1])) == len(nearest) and agreed(),
        "no duplicates",
    )
    assert KDTree(objects).query(positions(rigs["cod"]))[0].max() < 0.7 and len(positions(rigs["cod"])) > 50
    assert any(one.reason.startswith("joins") for one in rigs["cod"].latest("~/merge_hypotheses").hypotheses)
    assert {rig.values()["frame of"] for rig in rigs.values()} == {"ant"}

    dock = min(rigs["cod"].landmarks())
    assert rigs["cod"].call("edit_landmark", action="name", id=dock, name="dock").success
    wait(lambda: rigs["ant"].latest("~/named_landmarks").landmarks, "the name to spread")
    assert [one.landmark.id for one in rigs["ant"].call("find_landmarks", name="dock").landmarks] == [dock]
    for rig in (killed, *rigs.values()):
        assert np.diff(rig.heard["/tf"].sent_ns).max() < 2 * PERIOD_S * 1e9 and "fleet:" not in rig.log()


def test_a_robot_of_a_fleet_is_named_after_its_namespace_and_warns_of_a_damaged_message(start):
    rig = start({"fleet.enabled": True, "fleet.topic": "fleet"})
    assert rig.wait(lambda: rig.values().get("fleet name")) == rig.namespace[1:]
    rig.advertise({"/fleet": "constellation_merge_ros/msg/FleetMessage"})
    message = rig._publishers["/fleet"].msg_type(format=1, robot="eve", data=b"nonsense")

    def warned():
        rig._publishers["/fleet"].publish(message)
        return "checksum" in rig.statuses()["fleet"].message and "checksum" in rig.log()

    rig.wait(warned, "the warning")
