"""The `atoms` from which a run starts, whichever program they come from."""

from typing import Any

from jaxmop.settings.given_atoms import Atoms, with_atoms
from jaxmop.settings.load import Changes, Source
from jaxmop.settings.schema import Settings
from jaxmop.topology.structure import Imported


def is_openmm_simulation(value: object) -> bool:
    return all(hasattr(value, name) for name in ("context", "integrator", "reporters"))


def with_start(
    system: Source, changes: Changes | None, atoms: Any
) -> tuple[Settings, Atoms | Imported | None]:
    """Return the settings, which name the atoms by a digest, and the atoms."""
    if not is_openmm_simulation(atoms):
        return with_atoms(system, changes, atoms)
    from jaxmop.engines.openmm.start import imported  # OpenMM is optional

    return imported(system, changes, atoms)
