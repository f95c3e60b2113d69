"""GTSAM, once it is known to fit the NumPy beside it, with the names of its variables."""

import importlib.metadata
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import SetupError
from ..records import Floats
from .geometry import assemble

_GTSAM, _NUMPY = (importlib.metadata.version(name).split(".") for name in ("gtsam", "numpy"))
if _GTSAM[:2] == ["4", "2"] and _NUMPY[0] != "1":
    raise SetupError('gtsam 4.2 crashes with NumPy 2; run pip install "numpy<2", or install gtsam 4.3')

import gtsam  # noqa: E402

POSE_KEYS, POINT_KEYS = gtsam.symbol("x", 0), gtsam.symbol("l", 0)


class SmootherError(Exception):
    """GTSAM failed or diverged. The smoother is unusable until it is rebuilt."""


@contextmanager
def solver_failures() -> Iterator[None]:
    """Turn what GTSAM's exceptions become in Python into SmootherError."""
    try:
        yield
    except (RuntimeError, IndexError, ValueError) as error:
        raise SmootherError(str(error)) from error


def pose_key(keyframe: int) -> int:
    """Return the name of a keyframe's variable."""
    return POSE_KEYS + int(keyframe)


def point_key(landmark: int) -> int:
    """Return the name of a landmark's variable."""
    return POINT_KEYS + int(landmark)


def key_list(keys: list[int]) -> object:
    """Return a list of keys or factor slots in the form that this version of gtsam takes."""
    return gtsam.KeyVector(keys) if hasattr(gtsam, "KeyVector") else keys


def diagonal_noise(sigmas: Floats) -> gtsam.noiseModel.Base:
    """Return the noise model of independent errors."""
    return gtsam.noiseModel.Diagonal.Sigmas(sigmas, False)


def poses_in(values: gtsam.Values) -> Floats:
    """Return the (n, 4, 4) poses among these values, by rising keyframe."""
    flat = gtsam.utilities.extractPose3(values).reshape(-1, 12)
    return assemble(flat[:, :9].reshape(-1, 3, 3), flat[:, 9:])
