import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import transform
from constellation_merge_ros.merging import PointMap


@pytest.fixture(scope="module")
def world():
    rng = np.random.default_rng(0)
    points, labels = rng.uniform(0, [150, 150, 3], (800, 3)), rng.choice(["tree", "lamp", "bench"], 800)
    return points, labels, PointMap(points, labels, sigma=0.05, diameter=25.0)


@pytest.mark.parametrize("seed", range(5))
def test_a_constellation_is_found_under_any_motion_and_among_outliers(world, seed):
    (points, labels, index), rng = world, np.random.default_rng(seed)
    rows = np.argsort(np.linalg.norm(points - points[seed], axis=1))[:8]
    seen = np.vstack([points[rows] + rng.normal(0, 0.05, (8, 3)), points[seed] + rng.uniform(-8, 8, (3, 3))])
    query = Rotation.from_rotvec(rng.normal(size=3)).apply(seen) + rng.normal(0, 100, 3)
    match = index.match(query, [*labels[rows], "tree", "lamp", "never seen"])
    assert match.pairs.tolist() == [[row, target] for row, target in enumerate(rows)]
    assert match.unique and match.gc <= match.gc_threshold
    assert transform(match.map_from_query, query[:8]) == pytest.approx(points[rows], abs=0.25)


def test_unrelated_points_match_nothing(world):
    rng = np.random.default_rng(9)
    assert len(world[2].match(rng.uniform(0, [15, 15, 3], (8, 3)), ["tree"] * 8, min_pairs=6).pairs) == 0


def test_a_grid_is_reported_as_ambiguous():
    grid = np.array([(x, y, 0.0) for x in range(0, 24, 3) for y in range(0, 24, 3)])
    match = PointMap(grid, [0] * 64, 0.02, 10.0).match(grid[[0, 1, 2, 8, 9]], [0] * 5)
    assert len(match.pairs) == 5 and not match.unique


def test_bad_points_are_refused(world):
    with pytest.raises(ValueError, match="finite points"):
        world[2].match([[0.0, 0.0, np.nan]], ["tree"])


def test_the_documented_example_runs_without_ros_or_gtsam():
    example = re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/python.md").read_text(), re.S)[1]
    check = "import sys; assert not {'rclpy', 'gtsam'} & set(sys.modules)"
    output = subprocess.run([sys.executable, "-c", example + check], capture_output=True, text=True, check=True).stdout
    assert output.strip() == re.search(r"# (\[.*)", example)[1]
