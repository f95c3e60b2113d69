"""depthai v2 names an optical frame but leaves y pointing up. The pixel box beside each position shows it."""

import math

from .detection_array import DEPTHAI_BOX_DEPTH, DetectionArray

_ENOUGH_BOXES = 1000
_SPREAD = 0.02
"""Of y / z. Below it, noise could hide how the rows follow."""
_STEEPEST = 10.0
_CORRELATION = 0.8


class UpwardY:
    """For one sensor. On optical axes a box's row grows with y / z, whatever the calibration."""

    def __init__(self) -> None:
        self._count = 0
        self._mean_slope = self._mean_row = 0.0
        self._slope_squares = self._row_squares = self._products = 0.0
        self._filled_as_v2 = False

    @property
    def found(self) -> bool:
        """Whether y points up. Until objects were seen at several heights, the way the message is filled decides."""
        if not self._spread():
            return self._filled_as_v2
        return self._products < -_CORRELATION * math.sqrt(self._slope_squares * self._row_squares)

    def note(self, array: DetectionArray) -> None:
        """See the 3D detections of a message."""
        if self._count >= _ENOUGH_BOXES and self._spread():
            return
        for number in array.may_be_pixels().nonzero()[0].tolist():
            (_, y, z), (_, row, *_, depth) = array.positions[number].tolist(), array.boxes[number].tolist()
            if abs(y) < _STEEPEST * z < math.inf and row < 1e6:
                self._add(y / z, row)
                numbered = array.class_ids[number].isdigit() and not array.ids[number]
                self._filled_as_v2 = numbered and math.isclose(depth, DEPTHAI_BOX_DEPTH, rel_tol=1e-6)

    def _spread(self) -> bool:
        return self._slope_squares > self._count * _SPREAD**2

    def _add(self, slope: float, row: float) -> None:
        """Welford's update."""
        self._count += 1
        slope_step, row_step = slope - self._mean_slope, row - self._mean_row
        self._mean_slope += slope_step / self._count
        self._mean_row += row_step / self._count
        self._slope_squares += slope_step * (slope - self._mean_slope)
        self._row_squares += row_step * (row - self._mean_row)
        self._products += slope_step * (row - self._mean_row)
