"""Fields from sums: the paper's table. Average first, divide second.

The functions take NumPy or JAX arrays and give the same kind, in the units of `VARIABLES`.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxmop.arrays import AnyArray
from jaxmop.constants import AXES, BOLTZMANN, CHARGE, KG_PER_M3, M_PER_S, MPA, PASCAL
from jaxmop.errors import InputError, nearest
from jaxmop.mop.grid import Grid, Size
from jaxmop.mop.quantities import ChargeSums, Columns, CrossingSums, ForceSums
from jaxmop.mop.sums import Sums

C = TypeVar("C", bound=Columns)
Group = dict[str, Float[AnyArray, "..."]]  # the fields of one family of faces, or of the cells
Fields = dict[str, Group]
_NAN = float("nan")


class Variable(NamedTuple):
    """The name, units and dimensions of one field."""

    long_name: str
    units: str
    scale: float  # from internal units
    vector: bool = False
    by_species: bool = False


_FLUX = KG_PER_M3 * M_PER_S
_FORCE = PASCAL * 1e9
_ENERGY_FLUX = MPA * M_PER_S
_POWER = PASCAL * 1e12
_CHARGE = CHARGE * 1e27

VARIABLES = {
    "density": Variable("mass density", "kg m-3", KG_PER_M3),
    "velocity": Variable("barycentric velocity", "m s-1", M_PER_S, vector=True),
    "mass_flux": Variable("mass flux", "kg m-2 s-1", _FLUX, vector=True),
    "species_density": Variable("density of a species", "kg m-3", KG_PER_M3, by_species=True),
    "species_velocity": Variable("velocity of a species", "m s-1", M_PER_S, True, True),
    "advection": Variable("advected momentum flux", "MPa", MPA, vector=True),
    "stress_kinetic": Variable("kinetic stress, advection removed", "MPa", MPA, vector=True),
    "stress_interaction": Variable("fluid-fluid interaction stress", "MPa", MPA, vector=True),
    "stress_pair": Variable("interaction stress of pairs", "MPa", MPA, vector=True),
    "stress_bonded": Variable("stress of bonds, angles and dihedrals", "MPa", MPA, vector=True),
    "stress_constraint": Variable("stress of constraints and sites", "MPa", MPA, vector=True),
    "stress_mesh": Variable("stress of the smooth Coulomb force", "MPa", MPA, vector=True),
    "charge_density": Variable("charge density", "C m-3", _CHARGE),
    "current_density": Variable("current density", "A m-2", _CHARGE * M_PER_S, vector=True),
    "species_charge_density": Variable("charge of a species", "C m-3", _CHARGE, by_species=True),
    "species_current_density": Variable(
        "current of a species", "A m-2", _CHARGE * M_PER_S, True, True
    ),
    "stress": Variable("stress, tension positive", "MPa", MPA, vector=True),
    "energy_flux": Variable("total energy flux", "MW m-2", _ENERGY_FLUX),
    "energy_advection": Variable("advected energy flux", "MW m-2", _ENERGY_FLUX),
    "stress_work": Variable("energy flux due to the work of stress", "MW m-2", _ENERGY_FLUX),
    "heat_flux": Variable("heat flux", "MW m-2", _ENERGY_FLUX),
    "temperature": Variable("temperature about the mean velocity", "K", 1.0),
    "external_force": Variable("wall, body and thermostat force", "N m-3", _FORCE, vector=True),
    "external_power": Variable("power of the external force", "W m-3", _POWER),
    "energy_density": Variable("kinetic and fluid-fluid energy", "J m-3", PASCAL),
    "mass_change": Variable("rate of change of density", "kg m-3 s-1", KG_PER_M3 * 1e12),
    "momentum_change": Variable("rate of change of momentum", "N m-3", _FORCE, vector=True),
    "energy_change": Variable("rate of change of energy", "W m-3", _POWER),
}


def group_name(normal: int) -> str:
    return f"{AXES[normal]}_faces"


def coordinates_on(grid: Grid, group: str) -> dict[str, Float[np.ndarray, " cells"]]:
    """Return the coordinates in nm, by axis, of the cells or of a family of faces."""
    groups = [*(f"{grid.names[k]}_faces" for k in sorted(grid.families)), "cells"]
    if group not in groups:
        raise InputError(f'There is no group "{group}". {nearest(group, groups)}')
    coordinates = {}
    for normal in grid.normals:
        name = grid.names[normal]
        axis = grid.axes[normal]
        offset = 0.0 if group == f"{name}_faces" else axis.spacing / 2
        coordinates[name] = axis.faces + offset
    return coordinates


def derive(arrays: Mapping[str, AnyArray], grid: Grid) -> Fields:
    """Return every field of every group, shaped `[species?, x, y, z, component?]`."""
    sums = Sums(arrays)
    groups = {
        group_name(k): _face_fields(sums, grid, k)
        for k in sorted(grid.families)
        if sums.forces(k) is not None
    }
    groups["cells"] = _cell_fields(sums, grid)
    return {
        group: {name: value * VARIABLES[name].scale for name, value in fields.items()}
        for group, fields in groups.items()
    }


def _face_fields(sums: Sums, grid: Grid, k: int) -> Group:
    """Return the fields on the faces of normal `k`, in internal units.

    With the area `S` and the time `t`, and sums over the crossing atoms or segments:

        ρ                = Σ m / |v_k| / (S t)
        ρ u              = Σ m v / |v_k| / (S t)
        τ_k(kinetic)     = ρ u u_k − Σ m v sign(v_k) / (S t)
        τ_k(interaction) = −⟨Σ F sign(r_k)⟩ / S
    """
    area = _in_dtype(grid.face_area(k), sums)
    force_sums = sums.forces(k)
    assert force_sums is not None
    forces = _per(force_sums, area * sums.samples)
    interaction = -forces.force
    parts = _interaction_parts(sums, k, area, interaction)
    crossings = sums.crossings(k)
    if crossings is None:
        return {"stress_interaction": interaction} | parts

    by_species = _per(crossings, area * sums.time)
    crossing = by_species.sum(0)
    fields = _flow(by_species.mass, by_species.momentum)
    density = crossing.mass[..., None]
    velocity = _ratio(crossing.momentum, density, 0.0)
    advection = crossing.momentum * velocity[..., k : k + 1]
    if (noise := sums.face_noise(k)) is not None:
        advection = advection - density * noise.square
    xp = advection.__array_namespace__()
    is_assumed_at_rest = xp.isnan(crossing.momentum)  # since the frames have no velocities
    kinetic = xp.where(is_assumed_at_rest, 0, advection) - crossing.momentum_flux
    stress = kinetic + interaction
    fields |= {
        "advection": advection,
        "stress_kinetic": kinetic,
        "stress_interaction": interaction,
        "stress": stress,
    }
    fields |= parts
    if (charges := sums.carried_charges(k)) is not None:
        fields |= _electric(_per(charges, area * sums.time))
    if crossing.has_energy:
        fields |= _energy_fluxes(crossing, forces, stress, velocity, k)
    return fields


def _interaction_parts(
    sums: Sums, k: int, area: Size, interaction: Float[AnyArray, "x y z 3"]
) -> Group:
    """Return the interaction stress by kind of force. There are no parts if it is all pairs."""
    kinds = {
        "stress_bonded": sums.bonded_forces(k),
        "stress_constraint": sums.constraint_forces(k),
        "stress_mesh": sums.mesh_forces(k),
    }
    parts = {
        name: -_per(forces, area * sums.samples).force
        for name, forces in kinds.items()
        if forces is not None
    }
    if parts:
        parts["stress_pair"] = interaction - sum(parts.values())
    return parts


def _energy_fluxes(
    crossing: CrossingSums,
    forces: ForceSums,
    stress: Float[AnyArray, "x y z 3"],
    velocity: Float[AnyArray, "x y z 3"],
    k: int,
) -> Group:
    """Return the energy flux and its terms, `J_k = E u_k − Σ_l τ_kl u_l + q_k`."""
    total = crossing.energy_flux + forces.power
    advected = crossing.energy * velocity[..., k]
    work = -(stress * velocity).sum(-1)
    return {
        "energy_flux": total,
        "energy_advection": advected,
        "stress_work": work,
        "heat_flux": total - advected - work,
    }


def _cell_fields(sums: Sums, grid: Grid) -> Group:
    """Return the fields in the cells, in internal units.

    The temperature is that about the cell's mean velocity: `3 N k T = Σ m v² − (Σ m v)² / Σ m`.
    """
    volume = _in_dtype(grid.cell_volume, sums)
    by_species = _per(sums.cells, volume * sums.samples)
    cells = by_species.sum(0)
    fields = _flow(by_species.mass, by_species.momentum)
    streaming = _ratio((cells.momentum**2).sum(-1), cells.mass, 0.0)
    thermal = cells.twice_kinetic - streaming
    if sums.noise is not None:
        thermal = thermal + cells.mass * sums.noise.square.sum(-1)
    fields["temperature"] = _ratio(thermal, 3 * BOLTZMANN * cells.atoms, _NAN)
    fields["external_force"] = cells.external_force
    if sums.charges is not None:
        fields |= _electric(_per(sums.charges, volume * sums.samples))
    if cells.has_energy:
        fields |= {"external_power": cells.external_power, "energy_density": cells.energy}
    if sums.gain is not None:
        gain = _per(sums.gain, volume * sums.time)
        fields |= {"mass_change": gain.mass, "momentum_change": gain.momentum}
        if gain.has_energy:
            fields["energy_change"] = gain.energy
    return fields


def _flow(
    mass: Float[AnyArray, "species x y z"], momentum: Float[AnyArray, "species x y z 3"]
) -> Group:
    """Return the densities and velocities, from each species' mass and momentum per volume."""
    density = mass.sum(0)
    flux = momentum.sum(0)
    fields = {
        "density": density,
        "mass_flux": flux,
        "velocity": _ratio(flux, density[..., None], _NAN),
    }
    if len(mass) > 1:
        fields["species_density"] = mass
        fields["species_velocity"] = _ratio(momentum, mass[..., None], _NAN)
    return fields


def _electric(by_species: ChargeSums) -> Group:
    """Return the charge and current densities, from each species' charge and current per volume."""
    fields = {
        "charge_density": by_species.charge.sum(0),
        "current_density": by_species.current.sum(0),
    }
    if len(by_species.charge) > 1:
        fields["species_charge_density"] = by_species.charge
        fields["species_current_density"] = by_species.current
    return fields


def _ratio(top: AnyArray, bottom: AnyArray, empty: float) -> AnyArray:
    """Return `top / bottom`, or `empty` where nothing was counted.

    It gives neither a warning nor a NaN gradient there.
    """
    xp = top.__array_namespace__()
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), empty)


def _per(sums: C, divisor: AnyArray) -> C:
    """Return each of the sums over `divisor`, or NaN where that is zero."""
    return type(sums)(_ratio(sums.array, divisor, _NAN))


def _in_dtype(size: Size, sums: Sums) -> Size:
    """Return areas or volumes, which on shells are arrays, in the number format of the sums."""
    return size if isinstance(size, float | int) else size.astype(sums.cells.array.dtype)
