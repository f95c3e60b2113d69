"""The real node over DDS, with a viewer on every topic, through the closures of `city_large`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from .common import print_table

_PLAYER = Path(__file__).parents[1] / "test" / "ros" / "live" / "score_live.py"
_RATE = 8
_STAGES = ("tracking", "smoothing", "merging", "publishing")


def run(folder):
    """Says whether map to odom kept within twice its period, with no detection shed."""
    with tempfile.TemporaryDirectory() as out:
        subprocess.run([sys.executable, _PLAYER, folder / "city_large", out, "--rate", str(_RATE)], stdout=sys.stderr)
        figures = json.loads((Path(out) / "live.json").read_text())
    seconds = {stage: float(figures[f"{stage} (s)"]) for stage in _STAGES}
    gap, shed = figures["longest_gap_in_periods"], int(figures.get("dropped overload", 0))
    print_table(
        [f"`city_large`, live at {_RATE} times its speed", "Result"],
        [
            ["Longest gap in map to odom, periods (at most 2)", gap],
            ["Detections shed", shed],
            ["Landmarks / merges", f"{figures['landmarks']} / {figures['merges']}"],
            ["Publishing, of the worker's time", f"{seconds['publishing'] / sum(seconds.values()):.0%}"],
        ],
    )
    return gap <= 2.0 and not shed
