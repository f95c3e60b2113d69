"""All that exists between the node's configure and its cleanup."""

import time

from rclpy.node import Node

from ...config import Config
from ...inputs.survey import read_survey
from ...outputs import topics
from ...outputs.costmaps import Footprints, cloud_message, outlines_around
from ...outputs.message_types import serialized
from ...views import Localization
from ..worker.protocol import Objects, Reply
from ..worker.supervisor import Supervisor
from .bond import Bond
from .broadcaster import Broadcaster
from .echo import Echo
from .fleet import FleetTopic, named
from .listener import Listener, sensor_topics
from .map_files import MapFiles
from .publishers import Publishers
from .status import StatusTopic

BUSY_S = 10.0
"""A step of the worker that takes longer is a problem."""
_LAST_SAVE_S = 30.0


class Wiring:
    """Wires inputs, worker and outputs together. Raises UserError, and then leaves nothing running."""

    def __init__(self, node: Node, config: Config) -> None:
        sensor_topics(node, config)
        config.check_frame()
        config = named(node, config)
        if config.landmarks_file:
            read_survey(config.landmarks_file, node.get_logger().warning)
        self.active = False
        self.reply: Reply
        self.objects: Objects | None = None
        self._bond: Bond | None = None
        self._fleet: FleetTopic | None = None
        self._node, self._log = node, node.get_logger()
        self._publishers = Publishers(node)
        self.broadcaster = Broadcaster(config, self._publishers.publish, self._publishers.is_heard)
        self.status = StatusTopic(config.map_frame, self._publishers.publish)
        self._echo = Echo(self._publishers)
        self.supervisor = Supervisor(config, self._on_reply, self._warn, self._doubt)
        try:
            self.listener = Listener(node, config, self.supervisor.backlog, self.broadcaster)
            self.listener.intake.on_arrival = self._echo.keep
            if config.bond_heartbeat_period and not config.autostart:
                self._bond = Bond(node, config.bond_heartbeat_period)
            if config.fleet.enabled:
                self._fleet = FleetTopic(node, config.fleet.topic, self.supervisor.inbox)
            self.files = MapFiles(config, self.supervisor)
            self.supervisor.start()
            self._log.info(self.files.load_at_start())
        except BaseException:
            self._release()
            raise

    def activate(self) -> None:
        """Listen and publish."""
        self.active = True
        self.listener.open()
        self.broadcaster.start()
        self.status.start()
        if self._bond:
            self._bond.form()
        self.tick()

    def deactivate(self) -> None:
        """Fall silent, and keep the map."""
        self.active, self.supervisor.viewers = False, None
        self.listener.close()
        self.broadcaster.stop()
        self.status.stop()
        if self._bond:
            self._bond.end()

    def close(self) -> None:
        """Make the last autosave, and end the worker."""
        failure = ""
        try:
            self.deactivate()
            if failure := self.files.save_at_end(_LAST_SAVE_S):
                self._log.error(f"the last autosave failed: {failure}")
        finally:
            self._release(keep_unsaved=bool(failure))

    def tick(self) -> None:
        """Housekeeping, a few times a second."""
        if self.active:
            self.listener.tick()
            self.supervisor.viewers = viewers = self._publishers.viewers()
            self._echo.is_wanted = viewers.of_detections
            self._publish_cloud(self.broadcaster.config)
            if self._bond and not self.supervisor.is_running():
                self._bond.end()
            self.files.autosave(self.reply.progress.revision)
            if self.is_held_up():
                self._doubt(Localization.UNCERTAIN, f"The worker has not checked the pose for over {BUSY_S:g} s.")

    def _publish_cloud(self, config: Config) -> None:
        robot, objects = self.broadcaster.robot(), self.objects
        if config.footprints.classes and robot and objects and self._publishers.is_heard(topics.CLOUD):
            points = outlines_around(Footprints.of(objects.present, config.footprints), robot[1], config.footprints)
            cloud = cloud_message(points, robot[0].stamp_ns, self.listener.intake.base_frame)
            self._publishers.publish(topics.CLOUD, serialized(cloud))

    def is_held_up(self) -> bool:
        """Whether the worker has been at one step for too long."""
        since = self.supervisor.busy_since
        return since is not None and not self.supervisor.recovering and time.monotonic() - since > BUSY_S

    def reconfigure(self, config: Config) -> None:
        """Take the parameters that may change while running."""
        config = named(self._node, config)
        self.broadcaster.config = self.files.config = config
        self.listener.intake.reconfigure(config)
        self.supervisor.patience.timeout_s = config.worker_timeout
        self.supervisor.backlog.put(config)

    def _release(self, keep_unsaved: bool = False) -> None:
        self.supervisor.close(keep_unsaved)
        self._publishers.close()
        for part in (self._bond, self._fleet):
            if part:
                part.close()

    def _warn(self, text: str) -> None:
        self._log.warning(text)

    def _doubt(self, state: Localization, reason: str) -> None:
        if state is Localization.LOST:
            self.broadcaster.lose()
        self.status.doubt(state, reason)

    def _on_reply(self, reply: Reply, breaks: int) -> None:
        try:
            self.broadcaster.correct(reply.progress.map_from_odom, reply.uncertainty, breaks, reply.placed)
            self.status.follow(reply.progress)
            if reply.objects:
                self.objects = reply.objects
                self.broadcaster.name_landmarks(reply.objects.present)
            if self._fleet:
                self._fleet.send(reply.to_fleet)
            self._echo.send(reply.identified)
            self._publishers.publish_map(reply.payloads)
        finally:  # Autosave follows the reply, and must go on when publishing fails.
            self.reply = reply
