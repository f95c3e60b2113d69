"""The robot's noise and reach, as far as they are learnt. `learning.tuner` learns them."""

from dataclasses import dataclass, field

Name = tuple[str, str]
"""One of `config.LEARNT`, and the sensor or class that it is of; empty for the whole robot."""


@dataclass
class Tuning:
    """What has been measured, and what has been changed on that account."""

    changes: dict[Name, tuple[float, float]] = field(default_factory=dict)
    """The value given, and the one in force. A change lapses where another value is given."""
    measured: dict[Name, tuple[float, float, float]] = field(default_factory=dict)
    """The likeliest value, and the ends of its 95% interval."""
    variances: dict[Name, tuple[float]] = field(default_factory=dict)
    """Where the last solve for the noise ended."""
    sensors: dict[Name, tuple[float]] = field(default_factory=dict)
    """A camera's "focal_length", and "covariances" for a detector that gives its own."""
    slow: float = 0.0
    """How many times the noise along a track shows on revisits; 0 until there have been some."""
    changed_at: int = 0
    """The number of hypotheses when the parameters in force last changed."""
    settled: bool = False
    """The noise in force has been checked against the drive."""
    due_at: int = 0
    """The number of keyframes at which it is measured again."""
