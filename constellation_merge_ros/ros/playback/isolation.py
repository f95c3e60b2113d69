"""Keep the demo and the tests away from any real robot."""

import fcntl
import os
import tempfile
from pathlib import Path

from ...errors import SetupError

_DOMAINS = range(101, 60, -1)
_OUTWARD = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "CYCLONEDDS_URI",
)


def isolate_dds() -> None:
    """Put this process and its children on loopback, in a domain of their own. Raises SetupError."""
    for name in _OUTWARD:
        os.environ.pop(name, None)
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    for domain in _DOMAINS:
        if str(domain) != os.environ.get("ROS_DOMAIN_ID") and _claim(domain):
            os.environ["ROS_DOMAIN_ID"] = str(domain)
            return
    raise SetupError("every DDS domain that the demo and the tests use is taken")


def _claim(domain: int) -> bool:
    """The claim lasts as long as this process."""
    try:
        lock = os.open(Path(tempfile.gettempdir(), f"constellation_merge_domain_{domain}"), os.O_CREAT, 0o644)
    except OSError:
        return False
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(lock)
        return False
    return True
