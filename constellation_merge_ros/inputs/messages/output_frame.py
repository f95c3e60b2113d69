"""ros_aruco_opencv names its `output_frame` while it sees markers, and its camera's frame while it sees none."""


class OutputFrame:
    """For one topic. Two frames are one sensor while one comes only with markers and the other only without.

    Two cameras on one topic can look like that at first. They are told apart for good by an optical frame that comes
    with markers, by a shared stamp, or by any message that breaks the pattern.
    """

    def __init__(self) -> None:
        self._frames: dict[bool, str] = {}
        """By whether their messages have markers, in the order in which they came."""
        self._last: tuple[int, str] | None = None
        self._apart = False

    def frames(self, frame: str, stamp_ns: int, has_markers: bool) -> tuple[str, str]:
        """Take a message. Returns the camera's frame as far as it is known, and the frame that names its sensor."""
        self._apart |= (
            not frame
            or self._frames.setdefault(has_markers, frame) != frame
            or self._frames.get(not has_markers) == frame
            or (has_markers and "optical" in frame)
            or (self._last is not None and self._last[0] == stamp_ns and self._last[1] != frame)
        )
        self._last = stamp_ns, frame
        if self._apart:
            return frame, frame
        return self._frames.get(False, frame), next(iter(self._frames.values()))
