"""When messages came, so that those of several topics can be put in order."""

from collections.abc import Mapping


def arrival_ns(info: Mapping[str, int], taking_since_ns: int, previous_ns: int) -> int:
    """From a taken message's info, on the system clock; never before the previous message of its topic.

    Cyclone DDS gives `received_timestamp` as 0 on Humble, and as the time of taking later on. Then the time of
    sending stands in. It is the second choice because another machine's clock may be off.
    """
    received_ns = info["received_timestamp"]
    return max(received_ns if 0 < received_ns < taking_since_ns else info["source_timestamp"], previous_ns)
