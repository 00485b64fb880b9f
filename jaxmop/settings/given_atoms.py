"""Atoms from Python: an `ase.Atoms`, or a dictionary of arrays."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmop.errors import InputError
from jaxmop.settings.checks import nearest, require
from jaxmop.settings.load import Source, completed, load_settings
from jaxmop.settings.schema import Settings
from jaxmop.space.box import Box

_KEYS = ("position", "species", "box", "periodic", "velocity")
_ASE_SPEED = 9.822694788  # nm/ps in √(eV/u)


class Atoms(NamedTuple):
    box: Box
    names: np.ndarray  # of each atom's species
    position: np.ndarray  # [3, atoms]
    velocity: np.ndarray | None


def box_of(sides: Any, periodic: Any) -> Box:
    bounds = np.asarray(sides, float)
    bounds = np.stack([0 * bounds, bounds], axis=1) if bounds.shape == (3,) else bounds
    sound = bounds.shape == (3, 2) and np.isfinite(bounds).all() and (np.diff(bounds) > 0).all()
    require(
        sound and np.shape(periodic) == (3,),
        "box: expected three lengths or three (low, high) pairs in nm, and three periodic flags",
    )
    return Box(
        tuple(bounds[:, 0].tolist()),
        tuple(np.diff(bounds)[:, 0].tolist()),
        tuple(map(bool, periodic)),
    )


def _of_ase(atoms: Any) -> tuple[dict[str, Any], dict[str, float]]:
    """As arrays, with the mass of each species."""
    cell, position = np.asarray(atoms.cell) / 10, atoms.positions / 10
    sides = cell.diagonal()
    require(
        np.allclose(cell, np.diag(abs(sides)), atol=1e-8),
        "atoms: the cell's edges must lie along x, y and z",
    )
    require(sides[atoms.pbc].all(), "atoms: a periodic axis needs a length in the cell")
    bounds = np.where(sides > 0, [0 * sides, sides], [position.min(0) - 0.5, position.max(0) + 0.5])
    names = np.asarray(atoms.arrays.get("species", atoms.get_chemical_symbols()), str)
    found = {"position": position, "species": names, "box": bounds.T, "periodic": atoms.pbc}
    if "momenta" in atoms.arrays:
        found["velocity"] = atoms.get_velocities() * _ASE_SPEED
    return found, dict(zip(names.tolist(), atoms.get_masses().tolist(), strict=True))


def _checked(given: Mapping[str, Any]) -> Atoms:
    for key in given:
        require(key in _KEYS, f'atoms: unknown key "{key}". {nearest(str(key), _KEYS)}')
    for key in _KEYS[:3]:
        require(key in given, f'atoms: "{key}" is missing')
    position = np.array(given["position"], float)
    velocity = None if given.get("velocity") is None else np.array(given["velocity"], float)
    for values in (position, position if velocity is None else velocity):
        require(
            values.ndim == 2
            and values.shape == (max(len(position), 1), 3)
            and np.isfinite(values).all(),
            "atoms: expected finite positions and velocities of shape (atoms, 3), got "
            f"{values.shape}",
        )
    names = np.asarray(given["species"], str)
    require(
        names.shape in ((), position.shape[:1]), "atoms: species is one name, or one for each atom"
    )
    box = box_of(given["box"], given.get("periodic", (True,) * 3))
    return Atoms(
        box,
        np.broadcast_to(names, len(position)),
        position.T,
        None if velocity is None else velocity.T,
    )


def with_atoms(
    system: Source, changes: Mapping[str, Any] | None, given: Any
) -> tuple[Settings, Atoms | None]:
    """The settings name the atoms by a digest. An `ase.Atoms` gives the masses that they lack."""
    if given is None:
        return load_settings(system, changes), None
    if not (isinstance(given, Mapping) or hasattr(given, "get_chemical_symbols")):
        raise InputError(
            f"atoms: expected an ase.Atoms or a dictionary, got {type(given).__name__}"
        )
    arrays, masses = (given, {}) if isinstance(given, Mapping) else _of_ase(given)
    atoms = _checked(arrays)
    digest = hashlib.sha256(repr((atoms.box, atoms.names.tolist())).encode())
    for values in (atoms.position, atoms.velocity):
        digest.update(b"" if values is None else values.tobytes())
    more = {"atoms": f"{atoms.names.size} from Python, {digest.hexdigest()[:16]}"}
    defaults = {name: {"mass": f"{mass:.12g} u"} for name, mass in masses.items()}
    return completed(system, more | dict(changes or {}), defaults), atoms
