"""How a `Record` and its parts are stored. Each engine adds the types of its own state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmop.analysis.advice import Command
from jaxmop.analysis.record import Provenance, Record, StageHistory
from jaxmop.device import Device
from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.measure.blocks import Blocks, TimeWindows
from jaxmop.measure.follow import GridFrame
from jaxmop.mop.grid import Axis, Grid
from jaxmop.mop.shells import Shells
from jaxmop.mop.sums import Sums
from jaxmop.space.box import Box
from jaxmop.space.layout import Layout
from jaxmop.space.points import Species
from jaxmop.space.round_walls import RoundWall
from jaxmop.space.surfaces import Surfaces
from jaxmop.store.encoding import Node, StoredType, Types, build
from jaxmop.store.topology_types import TOPOLOGY_TYPES
from jaxmop.topology.conditions import Conditions, StatedChannel, Thermostat
from jaxmop.topology.structure import Bodies, Crystal, Structure


def _stack_blocks(blocks: Blocks) -> dict[str, Any]:
    """Store one array for each sum, and not one for each block."""
    keys = blocks.full[0] if blocks.full else ()
    full = {key: np.stack([block[key] for block in blocks.full]) for key in keys}
    return vars(blocks) | {"full": full}


def _unstack_blocks(
    size: int,
    limit: int,
    full: Mapping[str, np.ndarray],
    filling: Mapping[str, np.ndarray] | None,
    windows: TimeWindows | None = None,
) -> Blocks:
    rows = zip(*full.values(), strict=True)
    blocks = tuple(Sums(dict(zip(full, row, strict=True))) for row in rows)
    return Blocks(size, limit, blocks, None if filling is None else Sums(filling), windows)


def _time_windows(filling: Mapping[str, np.ndarray] | None, **fields: Any) -> TimeWindows:
    return TimeWindows(filling=None if filling is None else Sums(filling), **fields)


def _record(command: str, **fields: Any) -> Record:
    return Record(Command(command), **fields)


def _diagnostic(code: str, text: str) -> Diagnostic:
    return Diagnostic(Code(code), text)


RECORD_TYPES: Types = {
    **TOPOLOGY_TYPES,
    "Record": StoredType(
        Record,
        "command settings_text structure conditions stated_shape position grid_shift grid sums "
        "history sampled_time is_finished failure route diagnostics checks provenance",
        from_fields=_record,
    ),
    "Conditions": StoredType(
        Conditions,
        "dimensions thermostat is_dragged drag_in_wall_force has_uneven_force is_changing "
        "flow_axis channel atomless_walls walls_in_stress",
    ),
    "Thermostat": StoredType(Thermostat, "kind time"),
    "StatedChannel": StoredType(StatedChannel, "floor wall_speed drive"),
    "StageHistory": StoredType(StageHistory, "name blocks"),
    "Diagnostic": StoredType(Diagnostic, "code text", from_fields=_diagnostic),
    "Provenance": StoredType(Provenance, "versions device is_debiased"),
    "Blocks": StoredType(Blocks, "size limit full filling windows", _stack_blocks, _unstack_blocks),
    "TimeWindows": StoredType(
        TimeWindows, "steps phases limit closed filling elapsed", from_fields=_time_windows
    ),
    "Frame": StoredType(GridFrame, "shift velocity"),
    "Grid": StoredType(Grid, "axes"),
    "Axis": StoredType(Axis, "origin spacing cells periodic resolved first averaged"),
    "Shells": StoredType(Shells, "axes around centre period box_volume follows"),
    "Layout": StoredType(Layout, "columns reach tiles rows device cadence longest tables live"),
    "Device": StoredType(Device, "accelerator shards"),
    "Structure": StoredType(
        Structure,
        "box species ids bonds crystal angles dihedrals impropers bodies faces solvents topology",
    ),
    "Bodies": StoredType(Bodies, "site group names terms surfaces has_all_terms"),
    "Surfaces": StoredType(Surfaces, "box normal middle layers above"),
    "RoundWall": StoredType(RoundWall, "box around layer mass offsets"),
    "Crystal": StoredType(Crystal, "site top mobile bath springs"),
    "Species": StoredType(Species, "name start stop fluid"),
    "Box": StoredType(Box, "lower length periodic"),
}


def record_in(root: Node) -> Record:
    """Return the record that a checkpoint is, or that it holds beside an engine's state."""
    record: Record = build(root if root.type == "Record" else root.fields["record"], RECORD_TYPES)
    return record
