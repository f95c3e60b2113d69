"""All that exists between the node's configure and its cleanup."""

from rclpy.node import Node

from ...config import Config
from ...inputs.survey import read_survey
from ..worker.protocol import Reply
from ..worker.supervisor import Supervisor
from .broadcaster import Broadcaster
from .listener import Listener, sensor_topics
from .map_files import MapFiles
from .publishers import Publishers

_LAST_SAVE_S = 30.0


class Wiring:
    """Wires inputs, worker and outputs together. Raises UserError, and then leaves nothing running."""

    def __init__(self, node: Node, config: Config) -> None:
        sensor_topics(node, config)
        if config.landmarks_file:
            read_survey(config.landmarks_file, node.get_logger().warning)
        self.active = False
        self.reply: Reply
        self._log = node.get_logger()
        self._publishers = Publishers(node)
        self.broadcaster = Broadcaster(config, self._publishers.publish)
        self.supervisor = Supervisor(config, self._on_reply, self._warn)
        try:
            self.listener = Listener(node, config, self.supervisor.backlog, self.broadcaster)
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
        self.tick()

    def deactivate(self) -> None:
        """Fall silent, and keep the map."""
        self.active, self.supervisor.viewers = False, None
        self.listener.close()
        self.broadcaster.stop()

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
            self.supervisor.viewers = self._publishers.viewers()
            self.files.autosave(self.reply.progress.revision)

    def reconfigure(self, config: Config) -> None:
        """Take the parameters that may change while running."""
        self.broadcaster.config = self.files.config = config
        self.listener.intake.reconfigure(config)
        self.supervisor.patience.timeout_s = config.worker_timeout
        self.supervisor.backlog.put(config)

    def _release(self, keep_unsaved: bool = False) -> None:
        self.supervisor.close(keep_unsaved)
        self._publishers.close()

    def _warn(self, text: str) -> None:
        self._log.warning(text)

    def _on_reply(self, reply: Reply, breaks: int) -> None:
        try:
            self.broadcaster.correct(reply.progress.map_from_odom, reply.uncertainty, breaks)
            self._publishers.publish_map(reply.payloads)
        finally:  # Autosave follows the reply, and must go on when publishing fails.
            self.reply = reply
