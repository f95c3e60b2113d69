"""/diagnostics: one status each for the inputs, the worker, the map and the robot."""

import time
from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from rclpy.time import Time

from ...calibration.findings import all_findings
from ...inputs.messages.typestore import DETECTIONS_2D, DETECTIONS_3D
from ...outputs.robot_file import sureness
from ...outputs.text import mishaps, repeats
from ...views import FleetStatus, Localization, Progress
from .subscription import Subscription
from .wiring import BUSY_S, Wiring

_DISCOVERY_S = 6.0
_SILENT_S = 3.0
_RECENT_S = 10.0
_RATE_WINDOW_S = 0.9


class Diagnostics:
    """Also logs a problem that the intake does not know of, once when it begins."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._counts: dict[Subscription, int] = {}
        self._rates: dict[Subscription, float] = {}
        self._counted = self._active_since = time.monotonic()
        self._mishap = (0, 0), 0.0
        self._logged: set[str] = set()
        self._found: set[str] = set()

    def activated(self) -> None:
        """Silence counts from now."""
        self._active_since = time.monotonic()

    def publish(self, wiring: Wiring | None) -> None:
        """Publish the state of the node."""
        stamp, problems = self._node.get_clock().now(), []
        if wiring is None or not wiring.active:
            stage = "inactive" if wiring else "unconfigured"
            statuses = [self._status("inputs", [f"the node is {stage}; a lifecycle manager must activate it"], {})]
        else:
            silences, worker = self._silences(wiring), _worker_problems(wiring)
            mapping = wiring.files.problems() + wiring.broadcaster.problems() + self._mishaps(wiring.reply.progress)
            mapping, intake = mapping + repeats(wiring.reply.progress), wiring.listener.intake
            state, reason = wiring.status.current
            if state is not Localization.LOCALIZED:
                mapping.insert(0, f"{state.value}: {reason}")
            faults = {
                fault.code: fault.text for fault in all_findings(wiring.reply.progress, intake.dropped, intake.advice)
            }
            problems = silences + worker + mapping
            mapping += faults.values()
            # A finding's amount is refined as the robot drives, and is logged once.
            problems += [text for code, text in faults.items() if code not in self._found]
            self._found = set(faults)
            statuses = [self._inputs(wiring, silences), self._worker(wiring, worker), self._map(wiring, mapping)]
            statuses.append(self._robot(wiring.reply.progress))
            if fleet := wiring.reply.fleet:
                statuses.append(self._fleet(fleet))
                problems += fleet.problems
            if not stamp.nanoseconds and wiring.listener.intake.latest:  # use_sim_time with no /clock
                stamp = Time(nanoseconds=wiring.listener.intake.latest.stamp_ns)
        for problem in set(problems) - self._logged:
            self._node.get_logger().warning(problem)
        self._logged = set(problems)
        message = DiagnosticArray(status=statuses)
        message.header.stamp = stamp.to_msg()
        self._publisher.publish(message)

    def _mishaps(self, progress: Progress) -> list[str]:
        """Slip and carrying count as problems while they last, and for a moment after."""
        now, counts = time.monotonic(), (progress.slips + progress.reversals, progress.carries)
        if counts != self._mishap[0] or progress.stuck or (progress.carries and not progress.localized):
            self._mishap = counts, now
        return mishaps(progress) if now - self._mishap[1] < _RECENT_S else []

    def _inputs(self, wiring: Wiring, problems: list[str]) -> DiagnosticStatus:
        now, intake, values = time.monotonic(), wiring.listener.intake, {}
        if now - self._counted >= _RATE_WINDOW_S:
            counts = {topic: topic.count for topic in wiring.listener.subscriptions}
            span_s = now - self._counted
            self._rates = {topic: (count - self._counts.get(topic, 0)) / span_s for topic, count in counts.items()}
            self._counts, self._counted = counts, now
        for topic in wiring.listener.subscriptions:
            if topic.count:
                values[f"{topic.name} messages"] = str(topic.count)
                values[f"{topic.name} rate (Hz)"] = f"{self._rates.get(topic, 0.0):.1f}"
                values[f"{topic.name} age (s)"] = f"{now - topic.heard:.1f}"
        values |= {f"dropped {reason}": str(count) for reason, count in sorted(intake.dropped.items())}
        return self._status("inputs", problems + intake.problems(), values)

    def _silences(self, wiring: Wiring) -> list[str]:
        listener, now = wiring.listener, time.monotonic()
        problems = [
            f"{topic.name} carries {min(topic.other_types)}, and this node needs {topic.carried}; remap the topic."
            for topic in listener.subscriptions
            if topic.other_types
        ]
        if now - self._active_since < _DISCOVERY_S:
            return problems
        detectors = [topic for topic in listener.subscriptions if topic.type_name in (DETECTIONS_2D, DETECTIONS_3D)]
        if now - listener.moved > _SILENT_S:
            problems.append(f"No usable odometry comes on {listener.odometry_name()}; check its source, or remap.")
        if not any(topic.count or topic.missing for topic in detectors):
            names = " or ".join(topic.name for topic in reversed(detectors))
            problems.append(f"No detections have come on {names}; start the detector or remap the topic.")
        silent = [topic for topic in detectors if topic.count and now - topic.heard > _SILENT_S]
        return problems + [f"{topic.name} has fallen silent; check the detector." for topic in silent]

    def _worker(self, wiring: Wiring, problems: list[str]) -> DiagnosticStatus:
        supervisor, reply = wiring.supervisor, wiring.reply
        values = {
            "pid": supervisor.worker.pid,
            "queue depth": len(supervisor.backlog),
            "restarts": supervisor.restarts,
            "hangs": supervisor.patience.hangs,
            "time limit (s)": f"{supervisor.patience.limit_s:.1f}",
            "detections skipped after crashes": supervisor.suspect_detections,
            "smoother recoveries": reply.progress.recoveries,
            "searches cut short": reply.progress.searches_cut_short,
        }
        seconds = reply.progress.seconds | {"publishing": reply.publishing_seconds}
        times = {f"{stage} (s)": f"{spent:.2f}" for stage, spent in seconds.items()}
        failed = bool(supervisor.recovering or supervisor.fault)
        return self._status("worker", problems, {**values, **times}, failed)

    def _map(self, wiring: Wiring, problems: list[str]) -> DiagnosticStatus:
        progress, latest = wiring.reply.progress, wiring.listener.intake.latest
        behind_ns = latest.stamp_ns - progress.stamp_ns if latest and progress.stamp_ns else 0
        state, reason = wiring.status.current
        values = {
            "state": state.value,
            "reason": reason,
            "keyframes": progress.keyframes,
            "forgotten keyframes": progress.forgotten_keyframes,
            "landmarks": progress.landmarks,
            "merges": progress.merges,
            "constellation merges": progress.constellation_merges,
            "localized": str(progress.localized and not wiring.status.stale).lower(),
            "wheel slips": progress.slips,
            "times carried": progress.carries,
            **{f"odometry bias {name}": f"{value:.4f}" for name, value in progress.odometry_bias.items()},
            "behind odometry (s)": f"{behind_ns * 1e-9:.2f}",
        }
        lost = [] if progress.localized else ["not yet localised in the earlier map; drive on, or give initialpose"]
        return self._status("map", lost + problems, values)

    def _fleet(self, fleet: FleetStatus) -> DiagnosticStatus:
        values = {
            "fleet name": fleet.name,
            "in reach": ", ".join(fleet.in_reach),
            "joined": ", ".join(fleet.joined),
            "frame of": fleet.frame_of,
            "bytes sent": fleet.bytes_sent,
            "fleet (s)": f"{fleet.seconds:.2f}",
        }
        return self._status("fleet", list(fleet.problems), values)

    def _robot(self, progress: Progress) -> DiagnosticStatus:
        values = {f"{one.name} {one.of}".strip(): f"{one.value:.3g}; {sureness(one)}" for one in progress.robot}
        return self._status("robot", [], values)

    def _status(
        self, part: str, problems: list[str], values: Mapping[str, Any], failed: bool = False
    ) -> DiagnosticStatus:
        name = self._node.get_fully_qualified_name()
        return DiagnosticStatus(
            level=DiagnosticStatus.ERROR if failed else DiagnosticStatus.WARN if problems else DiagnosticStatus.OK,
            name=f"{name.lstrip('/')}: {part}",
            message=" | ".join(problems) or "OK",
            hardware_id=name,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )


def _worker_problems(wiring: Wiring) -> list[str]:
    supervisor, problems = wiring.supervisor, []
    (mishap, passed_at), recovering = supervisor.mishap, supervisor.recovering
    if fault := supervisor.fault:
        problems.append(fault)
    elif mishap and not recovering and time.monotonic() - passed_at < _RECENT_S:
        problems.append(mishap)
    if recovering:
        problems.append(f"{recovering}, and a new one is restoring the map")
    elif wiring.is_held_up():
        problems.append(f"the worker has been busy with one step for over {BUSY_S:g} s; map to odom is held")
    if supervisor.checkpoints.failure:
        problems.append(f"no checkpoint for crash recovery: {supervisor.checkpoints.failure}; set TMPDIR elsewhere")
    return problems
