"""The managed node `constellation_merge`."""

from collections.abc import Sequence
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from ...config import Config
from ...errors import ParameterError, UserError
from ...outputs.topics import NODE_NAME
from .diagnostics import Diagnostics
from .parameters import Parameters, Source
from .services import Services
from .wiring import Wiring

_TICK_S = 0.2
_DIAGNOSTICS_S = 1.0


class ConstellationMerge(LifecycleNode):
    """Configuring starts the worker and loads the map; activating subscribes and publishes. Raises ParameterError."""

    def __init__(self, sources: Sequence[Source]) -> None:
        # Undeclared names are let through so that they can be refused with a suggestion.
        super().__init__(NODE_NAME, allow_undeclared_parameters=True)
        self._wiring: Wiring | None = None
        self._failure: Exception | None = None
        self._autostarting = False
        self._settings = Parameters(self, sources, self._reconfigure)
        self._operator, self._diagnostics = Services(self), Diagnostics(self)
        self._ticks = 0
        self.create_timer(_TICK_S, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def autostart(self) -> None:
        """Configure and activate, unless the parameters say not to. Raises UserError."""
        if not self._settings.config.autostart:
            self.get_logger().info("waiting for a lifecycle manager, as autostart is false")
            return
        self._autostarting = True
        for transition in (self.trigger_configure, self.trigger_activate):
            if transition() != TransitionCallbackReturn.SUCCESS:
                raise self._failure or RuntimeError("the node did not start")
        self._autostarting = False

    def close(self) -> None:
        """End all that configuring started."""
        wiring, self._wiring = self._wiring, None
        self._operator.wiring = None
        if wiring:
            wiring.close()

    def owes_answers(self) -> bool:
        """Whether a service call has been taken and not yet answered."""
        return self._operator.unanswered > 0

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        try:
            self._wiring = Wiring(self, self._settings.config)
        except Exception as error:  # rclpy would swallow it
            self._failure = error
            if not self._autostarting:
                self.get_logger().error(str(error) if isinstance(error, UserError) else repr(error))
            return TransitionCallbackReturn.FAILURE
        self._operator.wiring = self._wiring
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        if self._wiring:
            self._wiring.activate()
        self._diagnostics.activated()
        self.get_logger().info("active")
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        if self._wiring:
            self._wiring.deactivate()
        return TransitionCallbackReturn.SUCCESS

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        self.close()
        return TransitionCallbackReturn.SUCCESS

    on_shutdown = on_error = on_cleanup

    def _tick(self) -> None:
        if self._wiring:
            self._wiring.tick()
        self._ticks += 1
        if self._ticks >= round(min(self._settings.config.publish_period, _DIAGNOSTICS_S) / _TICK_S):
            self._ticks = 0
            self._diagnostics.publish(self._wiring)

    def _reconfigure(self, config: Config, fixed: list[str]) -> None:
        if self._wiring is None:
            return
        if fixed:
            raise ParameterError(
                f"{fixed[0]} cannot change while the node is configured, as the running map was set up with it; "
                "restart the node, or set it between the cleanup and configure transitions"
            )
        self._wiring.reconfigure(config)
