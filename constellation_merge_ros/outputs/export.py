"""A map for other programs: CSV, GeoJSON, or the image and YAML file of Nav2's map server."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..config import FootprintsConfig
from ..errors import SetupError, UserError
from ..records import Floats
from ..views import Landmarks, MapView
from .costmaps import grid_of
from .files import write_landmarks, writing

_FORMATS = (".csv", ".geojson", ".yaml", ".yml")
_OCCUPIED, _FREE = 0, 254
_NO_CRS = "the coordinates are the map's, in metres, and not longitude and latitude; --crs names the map's system"


def export(
    view: MapView, out: Path, footprints: FootprintsConfig, crs: str | None, warn: Callable[[str], None]
) -> list[Path]:
    """Write the format that the extension names, and return the files. Raises UserError, and leaves older ones."""
    suffix = out.suffix.lower()
    if suffix not in _FORMATS:
        raise UserError(f"cannot tell the format of {out}; its name must end in {', '.join(_FORMATS[:3])}")
    if crs and suffix != ".geojson":
        raise UserError("--crs applies only to .geojson")
    with writing(out) as draft:
        if suffix == ".csv":
            write_landmarks(draft, view.landmarks)
        elif suffix == ".geojson":
            _write_geojson(draft, view.landmarks, crs, warn)
        else:
            _write_grid(draft, view, footprints, warn)
    return [out, out.with_suffix(".pgm")] if suffix in _FORMATS[2:] else [out]


def _write_geojson(path: Path, landmarks: Landmarks, crs: str | None, warn: Callable[[str], None]) -> None:
    if not crs:
        warn(_NO_CRS)
    places = _on_earth(landmarks.positions, crs, warn) if crs else landmarks.positions.round(4)
    features = [
        {
            "type": "Feature",
            "id": number,
            "geometry": {"type": "Point", "coordinates": place},
            "properties": _properties(landmarks, row),
        }
        for row, (number, place) in enumerate(zip(landmarks.ids.tolist(), places.tolist(), strict=True))
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features}, indent=1, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def _properties(landmarks: Landmarks, row: int) -> dict[str, Any]:
    heading = float(landmarks.headings[row])
    return {
        "id": int(landmarks.ids[row]),
        "name": landmarks.name_of(row) or None,
        "class": landmarks.labels[row],
        **dict(zip("xyz", landmarks.positions[row].round(4).tolist(), strict=True)),
        **dict(zip(("size_x", "size_y", "size_z"), landmarks.sizes[row].round(4).tolist(), strict=True)),
        "heading": round(heading, 4) if math.isfinite(heading) else None,
        "existence": round(float(landmarks.existence[row]), 4),
        "detections": int(landmarks.detections[row]),
        "pinned": bool(landmarks.pinned[row]),
    }


def _on_earth(positions: Floats, name: str, warn: Callable[[str], None]) -> Floats:
    """Return longitudes and latitudes in WGS 84. The map's x is the easting, whatever order the system has."""
    try:
        import pyproj
    except ImportError as error:
        raise SetupError(
            '--crs needs pyproj; run pip install pyproj, or pip install ".[geo]" in the checkout'
        ) from error
    try:
        crs = pyproj.CRS.from_user_input(name)
        if not crs.is_projected or any(axis.unit_conversion_factor != 1.0 for axis in crs.axis_info[:2]):
            raise UserError(
                f"--crs {name} is not a projection in metres, as a map's frame is; give one such as a UTM zone"
            )
        to_earth = pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)
        places = np.column_stack(to_earth.transform(positions[:, 0].tolist(), positions[:, 1].tolist(), errcheck=True))
    except pyproj.exceptions.ProjError as error:
        raise UserError(f"--crs {name} cannot be used: {error}") from error
    if (area := crs.area_of_use) and area.west < area.east:
        inside = (places >= [area.west - 1.0, area.south - 1.0]) & (places <= [area.east + 1.0, area.north + 1.0])
        if not inside.all():
            warn(f"landmarks lie outside the area that {name} is for; check that the map's frame is in that system")
    return places.round(9)


def _write_grid(path: Path, view: MapView, config: FootprintsConfig, warn: Callable[[str], None]) -> None:
    grid = grid_of(view, replace(config, classes=config.classes or ("*",)))
    if grid.resolution != config.resolution:
        warn(f"the cells are {grid.resolution:g} m wide, to keep within footprints.max_cells")
    image, (height, width) = path.with_suffix(".pgm"), grid.occupied.shape
    pixels = np.where(grid.occupied[::-1], np.uint8(_OCCUPIED), np.uint8(_FREE))
    image.write_bytes(f"P5\n{width} {height}\n255\n".encode() + pixels.tobytes())
    entries = {"image": image.name, "mode": "trinary", "resolution": grid.resolution}
    entries |= {
        "origin": [*grid.origin.round(6).tolist(), 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,
    }
    path.write_text(
        yaml.safe_dump(entries, sort_keys=False, default_flow_style=None, allow_unicode=True), encoding="utf-8"
    )
