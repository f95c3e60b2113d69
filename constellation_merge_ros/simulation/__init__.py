"""The paper's world: a robot that drifts, a camera that forgets, and the truth to score against."""

from .recording import Simulation, simulate
from .scenario import Scenario

__all__ = ["Scenario", "Simulation", "simulate"]
