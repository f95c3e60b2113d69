"""A drive on disk: the bag, its parameter file and its truth."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..errors import UserError
from ..inputs.messages.typestore import typestore
from ..outputs.bag import offered_qos
from ..outputs.bag_writer import bag_writer
from ..outputs.files import write_trajectory
from ..records import Ints
from ..scratch import Scratch, clear_dead
from .drive import Drive
from .messages import Message
from .world import CLASS_SIZES_M, CLASSES, Objects

_SCRATCH = ".simulating-"


def write_recording(
    bag: Path,
    messages: Iterable[Message],
    parameters: dict[str, Any],
    drive: Drive,
    objects: Objects,
    truth: Ints,
    storage: str = "mcap",
) -> None:
    """Make the directory `bag`, whole or not at all. Raises UserError."""
    if os.path.lexists(bag):
        raise UserError(f"{bag} already exists; name a new path for the bag, or remove that one")
    try:
        bag.parent.mkdir(parents=True, exist_ok=True)
        clear_dead(bag.parent, _SCRATCH)
        with Scratch(bag.parent, _SCRATCH) as scratch:
            draft = scratch / bag.name
            _write_bag(draft, messages, storage)
            (draft / "params.yaml").write_text(yaml.safe_dump({"/**": {"ros__parameters": parameters}}))
            write_trajectory(draft / "truth.tum", drive.stamps_ns, drive.world_from_base)
            _write_objects(draft / "truth_objects.csv", objects)
            np.savetxt(draft / "truth_detections.csv", truth, "%d", ",", header="stamp_ns,index,object", comments="")
            draft.rename(bag)
    except OSError as error:
        raise UserError(f"cannot write the bag {bag}: {error.strerror or error}") from error


def _write_bag(bag: Path, messages: Iterable[Message], storage: str) -> None:
    store, connections = typestore(), {}
    with bag_writer(bag, storage) as writer:
        for topic, kind, time_ns, message in messages:
            if topic not in connections:
                qos = [offered_qos(latched=True, depth=1)] if topic == "/tf_static" else []
                connections[topic] = writer.add_connection(topic, kind, typestore=store, offered_qos_profiles=qos)
            writer.write(connections[topic], time_ns, store.serialize_cdr(message, kind))


def _write_objects(path: Path, objects: Objects) -> None:
    solid = bool((objects.sizes != CLASS_SIZES_M[objects.classes]).any())
    lines = ["object,class,x,y,z,repeated,moving" + ",size_x,size_y,size_z,heading" * solid]
    for index, (x, y, z) in enumerate(objects.positions):
        flags = f"{int(objects.repeated[index])},{int(objects.moving[index])}"
        shape = "".join(f",{value:.6f}" for value in (*objects.sizes[index], objects.headings[index])) * solid
        lines.append(f"{index},{CLASSES[objects.classes[index]]},{x:.6f},{y:.6f},{z:.6f},{flags}{shape}")
    path.write_text("\n".join(lines) + "\n")
