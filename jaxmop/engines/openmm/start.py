"""A `Simulation` as the start of a run in our own engine."""

import hashlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import openmm

from jaxmop.engines.openmm.program import LiveOpenMM
from jaxmop.errors import JaxmopWarning
from jaxmop.settings.checks import require
from jaxmop.settings.load import Changes, Source, document_of, load_settings
from jaxmop.settings.schema import FROM_OPENMM, Settings
from jaxmop.sources.proof import ProgramProof, forces_at, require_same_atoms
from jaxmop.space.box import Box
from jaxmop.topology.charge_sites import with_charge_sites
from jaxmop.topology.structure import Imported

# These tables would make other atoms, or other forces between them.
_OF_THE_SYSTEM = (
    "species pair mixing many_body bond angle dihedral improper coulomb water fluid box walls "
    "solid data boundary start_from"
)


def _require_runnable(program: LiveOpenMM, is_tilted: bool) -> None:
    obstacles = {
        "a CustomExternalForce; give it as [[external]] instead": program.kinds[
            "CustomExternalForce"
        ],
        "particles without mass that stand still": program.is_frozen.any(),
        "a tilted box": is_tilted,
    }
    for what, is_there in obstacles.items():
        require(
            not is_there,
            f"atoms: jaxmop's engine cannot take over {what}. jaxmop.attach can measure it.",
        )
    if program.has_barostat:
        message = "atoms: jaxmop's engine has no barostat, so the box stays as it is now."
        warnings.warn(message, JaxmopWarning, stacklevel=2)


def imported(system: Source, changes: Changes | None, simulation: Any) -> tuple[Settings, Imported]:
    """Return the settings with the simulation's species, and its atoms with their proved forces."""
    document = document_of(system, changes)
    for table in _OF_THE_SYSTEM.split():
        require(
            not document.get(table) or (table == "species" and "atoms" in document),
            f"{table}: the simulation gives the atoms and their forces, so remove it",
        )
    program = LiveOpenMM(simulation)
    frame = program.present()
    assert frame.cell is not None and frame.velocity is not None
    _require_runnable(program, bool(frame.cell.tilt.any()))
    molecules = program.molecules
    require_same_atoms(molecules, frame, "The simulation")
    box = Box((0.0, 0.0, 0.0), tuple(frame.cell.edges.diagonal().tolist()), (True, True, True))
    start = with_charge_sites(molecules, box)
    position = frame.position[:, start.order] % np.array(box.length)[:, None]
    velocity = frame.velocity[:, start.order]
    proof = ProgramProof(program.name, molecules, start, program.mesh)
    proof.compare(frame, forces_at(start.topology, position), program.forces(frame))

    digest = hashlib.sha256(openmm.XmlSerializer.serialize(simulation.system).encode())
    digest.update(repr((box, sorted(program.parameters.items()))).encode())
    digest.update(position.tobytes() + velocity.tobytes())
    document["atoms"] = f"{start.order.size} {FROM_OPENMM}, {digest.hexdigest()[:16]}"
    document["species"] = start.species_settings
    document.setdefault("timestep", f"{program.timestep:.9g} ps")
    structure = replace(start.structure, topology=start.topology)
    return load_settings(document), Imported(structure, position, velocity)
