"""The stored form of a run: a JSON document, and the named arrays that it refers to.

Type and field names are part of the checkpoint format. Changing one needs a new format version
and a migration in `jaxmop.run.checkpoint`.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxmop.md.box import Box
from jaxmop.md.layout import Layout
from jaxmop.md.system import Species, State
from jaxmop.md.walls import WallState
from jaxmop.mop.grid import Axis, Grid
from jaxmop.run.blocks import Blocks
from jaxmop.run.follow import Frame
from jaxmop.run.progress import Member, Progress, Saved, Trajectory
from jaxmop.systems.structure import Crystal, Structure

Arrays = dict[str, np.ndarray]
_TYPES = {
    kind.__name__: kind
    for kind in (
        *(Saved, Progress, Member, Trajectory, Blocks, Frame, Grid, Axis, Layout),
        *(State, WallState, Structure, Crystal, Species, Box),
    )
}


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return dict(zip(value._fields, value, strict=True))  # type: ignore[attr-defined]
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Blocks):  # one array for each sum, not one for each block
        keys = value.full[0] if value.full else ()
        fields["full"] = {key: np.stack([block[key] for block in value.full]) for key in keys}
    return fields


def encode(value: Any, arrays: Arrays) -> Any:
    """JSON for `value`. Its arrays are added to `arrays`; scalars and empty ones stay inline."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size <= 8:
            return {"values": value.tolist(), "dtype": value.dtype.name, "shape": list(value.shape)}
        name = f"array{len(arrays):05d}"
        arrays[name] = np.ascontiguousarray(value)
        return {"array": name}
    if type(value) in _TYPES.values():
        fields = {key: encode(part, arrays) for key, part in _fields(value).items()}
        return {"type": type(value).__name__, "fields": fields}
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
    return _TYPES[node["type"]](**fields)
