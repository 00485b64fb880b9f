"""The stored form of a run: a JSON document, and the named arrays that it refers to.

The names in `_SCHEMA` are the format. They never change, whatever the classes and their attributes
are called.
"""

from typing import Any

import numpy as np

from jaxmop.device import Device
from jaxmop.md.solids import SolidState
from jaxmop.md.system import State
from jaxmop.md.walls import WallState
from jaxmop.measure.blocks import Blocks
from jaxmop.measure.follow import Frame
from jaxmop.measure.round_walls import RoundWall
from jaxmop.measure.surfaces import Surfaces
from jaxmop.mop.grid import Axis, Grid
from jaxmop.mop.shells import Shells
from jaxmop.run.progress import Member, Progress, Saved, Trajectory
from jaxmop.space.box import Box
from jaxmop.space.layout import Layout
from jaxmop.space.points import Species
from jaxmop.systems.structure import Bodies, Crystal, Structure

Arrays = dict[str, np.ndarray]
# For each stored name: its class, and its stored fields, as `stored=attribute` where they differ.
_SCHEMA: dict[str, tuple[type, str]] = {
    "Saved": (Saved, "settings structure progress notes"),
    "Progress": (Progress, "members layout stage step peak grid trajectory rewind spared steady"),
    "Member": (Member, "state history sums frame settled_gap failure momenta"),
    "Trajectory": (Trajectory, "size bounds"),
    "Blocks": (Blocks, "size limit full filling"),
    "Frame": (Frame, "shift velocity"),
    "Grid": (Grid, "axes"),
    "Axis": (Axis, "origin spacing cells periodic resolved first averaged"),
    "Shells": (Shells, "axes around centre period box_volume follows"),
    "Layout": (Layout, "columns reach tiles rows device cadence longest tables"),
    "Device": (Device, "accelerator shards"),
    "State": (State, "position velocity remainder walls step solids"),
    "SolidState": (SolidState, "position velocity remainder shift shift_remainder"),
    "WallState": (WallState, "displacement velocity origin remainder piston_velocity"),
    "Structure": (
        Structure,
        "box species ids bonds crystal angles dihedrals impropers bodies faces",
    ),
    "Bodies": (Bodies, "site group names terms surfaces has_all_terms"),
    "Surfaces": (Surfaces, "box normal middle layers above"),
    "RoundWall": (RoundWall, "box around layer mass offsets"),
    "Crystal": (Crystal, "site top mobile bath springs"),
    "Species": (Species, "name start stop fluid"),
    "Box": (Box, "lower length periodic"),
}


def _attributes(name: str) -> dict[str, str]:
    return {w.partition("=")[0]: w.rpartition("=")[2] for w in _SCHEMA[name][1].split()}


def _fields(name: str, value: Any) -> dict[str, Any]:
    fields = {key: getattr(value, attribute) for key, attribute in _attributes(name).items()}
    if name == "Blocks":  # one array for each sum, not one for each block
        full = fields["full"]
        fields["full"] = {
            key: np.stack([b[key] for b in full]) for key in (full[0] if full else ())
        }
    return fields


def encode(value: Any, arrays: Arrays) -> Any:
    """JSON for `value`. Its arrays are added to `arrays`; scalars and empty ones stay inline."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size <= 8:
            return {"values": value.tolist(), "dtype": value.dtype.name, "shape": list(value.shape)}
        name = f"array{len(arrays):05d}"
        arrays[name] = np.ascontiguousarray(value)
        return {"array": name}
    for name, (kind, _) in _SCHEMA.items():
        if type(value) is kind:
            fields = {key: encode(part, arrays) for key, part in _fields(name, value).items()}
            return {"type": name, "fields": fields}
    if isinstance(value, dict):
        return {"items": [[key, encode(part, arrays)] for key, part in value.items()]}
    if isinstance(value, tuple | list):
        return [encode(part, arrays) for part in value]
    return value


def decode(node: Any, arrays: Arrays) -> Any:
    if isinstance(node, list):
        return tuple(decode(part, arrays) for part in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "values" in node:
        return np.array(node["values"], node["dtype"]).reshape(node["shape"])
    if "items" in node:
        return {key: decode(part, arrays) for key, part in node["items"]}
    fields = {key: decode(part, arrays) for key, part in node["fields"].items()}
    if node["type"] == "Blocks":
        stacked = fields["full"]
        rows = zip(*stacked.values(), strict=True)
        fields["full"] = tuple(dict(zip(stacked, row, strict=True)) for row in rows)
    attributes = _attributes(node["type"])
    return _SCHEMA[node["type"]][0](**{attributes[key]: part for key, part in fields.items()})
