"""A small TF buffer, as tf2_ros is not available without a ROS install."""

from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays.geometry import inverse
from ...records import Floats
from .drops import Drops
from .fields import frame_name, pose_between, pose_of, stamp_of
from .limits import MAX_FRAMES, MAX_JOINT_SAMPLES, MAX_WAIT_NS, SECOND_NS

_HOLD_NS = SECOND_NS // 5
"""How long a moving joint's nearest sample may stand in for a missing one."""


@dataclass
class Joint:
    """parent_from_child over time."""

    parent: str
    child: str
    static: bool
    stamps_ns: list[int] = field(default_factory=list)
    poses: list[Floats] = field(default_factory=list)
    has_moved: bool = False

    def add(self, stamp_ns: int, pose: Floats) -> None:
        """Keep a sample. One from well before the newest means that time went back."""
        if self.poses and not self.has_moved:
            self.has_moved = not self.static and pose.tobytes() != self.poses[-1].tobytes()
        if self.static or (self.poses and stamp_ns < self.stamps_ns[-1] - SECOND_NS):
            self.stamps_ns, self.poses = [], []
        place = bisect_left(self.stamps_ns, stamp_ns)
        if self.stamps_ns[place : place + 1] != [stamp_ns]:
            self.stamps_ns.insert(place, stamp_ns)
            self.poses.insert(place, pose)
        while len(self.poses) > MAX_JOINT_SAMPLES or self.stamps_ns[0] < stamp_ns - 2 * MAX_WAIT_NS:
            del self.stamps_ns[0], self.poses[0]

    def at(self, stamp_ns: int | None, patient: bool) -> Floats | None:
        """The pose at a stamp, or the newest for None. A `patient` caller would rather wait than approximate."""
        if self.static or stamp_ns is None:
            return self.poses[-1]
        after = bisect_left(self.stamps_ns, stamp_ns)
        if 0 < after < len(self.poses):
            start_ns, end_ns = self.stamps_ns[after - 1 : after + 1]
            return pose_between(self.poses[after - 1], self.poses[after], (stamp_ns - start_ns) / (end_ns - start_ns))
        if after and patient:
            return None
        nearest = -1 if after else 0
        close = abs(self.stamps_ns[nearest] - stamp_ns) <= _HOLD_NS
        return self.poses[nearest] if close or not self.has_moved else None


class TransformTree:
    """Each frame's joint to its parent."""

    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self._joints: dict[str, Joint] = {}
        self._static_lookups: dict[tuple[str, str], Floats] = {}

    def add(self, transform: Any, static: bool) -> tuple[Joint, Floats] | None:
        """Take one TransformStamped. Returns its joint and its pose, unless it is refused."""
        parent, child = frame_name(transform.header.frame_id), frame_name(transform.child_frame_id)
        pose = pose_of(transform.transform.translation, transform.transform.rotation)
        if pose is None or not parent or not child or parent == child:
            advice = f"The transform from {parent!r} to {child!r} lacks a valid pose or two frames; fix its publisher."
            self._drops.drop("transform_invalid", 1, advice)
            return None
        joint = self._joints.get(child)
        if joint is None and len(self._joints) >= MAX_FRAMES:
            advice = f"TF has over {MAX_FRAMES} frames; further ones, such as {child!r}, are ignored."
            self._drops.drop("too_many_frames", 1, advice)
            return None
        if joint is None or static or joint.static or joint.parent != parent:
            joint = self._joints[child] = Joint(parent, child, static)
            self._static_lookups.clear()
        joint.add(stamp_of(transform.header), pose)
        return joint, pose

    def lookup(self, target: str, source: str, stamp_ns: int | None = None, *, patient: bool = False) -> Floats | None:
        """target_from_source at a stamp, or the newest for None. None where it is not known."""
        known = self._static_lookups.get((target, source))
        if known is not None:
            return known
        branches = self._branches(target, source)
        if branches is None:
            return None
        root_from = [np.eye(4), np.eye(4)]
        for side, branch in enumerate(branches):
            for joint in branch:
                pose = joint.at(stamp_ns, patient)
                if pose is None:
                    return None
                root_from[side] = pose @ root_from[side]
        target_from_source = inverse(root_from[0]) @ root_from[1]
        if all(joint.static for branch in branches for joint in branch):
            self._static_lookups[target, source] = target_from_source
        return target_from_source

    def has_frame(self, frame: str) -> bool:
        """Whether a joint names this frame."""
        return any(frame in (joint.parent, joint.child) for joint in self._joints.values())

    def connects(self, target: str, source: str) -> bool:
        """Whether joints link the two frames, at whatever time."""
        return self._branches(target, source) is not None

    def hangs_from(self, frame: str, joint: Joint) -> bool:
        """Whether the joint lies between the frame and its root."""
        return any(other is joint for other in self._chain(frame).values())

    def _chain(self, frame: str) -> dict[str, Joint | None]:
        """The frame and its ancestors, each with the joint to its parent."""
        chain: dict[str, Joint | None] = {}
        while frame not in chain:
            joint = chain[frame] = self._joints.get(frame)
            frame = joint.parent if joint else frame
        return chain

    def _branches(self, target: str, source: str) -> list[list[Joint]] | None:
        """The joints from each frame up to the nearest ancestor that they share."""
        chains = self._chain(target), self._chain(source)
        shared = next((frame for frame in chains[0] if frame in chains[1]), None)
        if shared is None:
            return None
        return [[self._joints[frame] for frame in list(chain)[: list(chain).index(shared)]] for chain in chains]
