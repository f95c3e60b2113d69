"""Limits on the input, far above real use. What passes one is refused, counted and named in a warning."""

SECOND_NS = 1_000_000_000

MAX_DETECTIONS_PER_MESSAGE = 1000
MAX_LABEL_LENGTH = 128
MAX_CLASSES = 4096
MAX_SENSORS = 32
MAX_FRAMES = 2000
MAX_COORDINATE_M = 1e8
"""Holds UTM and Earth-centred coordinates."""

MAX_WAIT_NS = 30 * SECOND_NS
"""How far detections may run ahead of the odometry."""
MAX_WAITING_MESSAGES = 10_000
MAX_WAITING_DETECTIONS = 100_000
MAX_JOINT_SAMPLES = 10_000
