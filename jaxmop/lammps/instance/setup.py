"""What only the running instance knows: its fixes, and the distances that they hold."""

import re
from typing import NamedTuple

import numpy as np

from jaxmop.errors import InputError
from jaxmop.lammps.instance.library import Lammps, Ranks, info, local
from jaxmop.lammps.instance.restart import KINDS
from jaxmop.settings.rules import nearest, require
from jaxmop.settings.unit_styles import STYLES

_CREATES = "creates or removes atoms"
_CHANGES = "changes the forces within the fluid"
_HIDDEN = "adds forces within the fluid"
# Fixes that cannot be measured through, if they act on atoms of the fluid.
_FORBIDDEN = {
    "gcmc|deposit|evaporate|pour|append/atoms|charge/regulation": _CREATES,
    "adapt.*|bond/.*|atom/swap|mol/swap|neighbor/swap|sgcmc|qeq/.*|qtpie/.*|acks2/.*": _CHANGES,
    "cmap|restrain|drude.*|amoeba/.*|poems|srd|shardlow|rigid/meso": _HIDDEN,
    "hmc|tfmc|brownian.*": "moves atoms without a momentum",
    "dt/reset": "changes the time step",
}
_ANY_GROUP = ("adapt", "dt/reset", "cmap", "restrain")


class Fix(NamedTuple):
    name: str
    style: str
    bit: int  # of its group, in the atoms' masks


class Setup(NamedTuple):
    """Atoms are given by their ids."""

    units: str
    timestep: float  # in those units
    fluid: str  # the group's name
    bit: int
    styles: dict[str, str]  # of each of `KINDS` and "kspace", a hybrid's with its parts
    fixes: list[Fix]
    thermostat: bool  # whether one acts on the fluid
    off: dict[str, np.ndarray]  # the ends of the bonds and angles that SHAKE or RATTLE holds
    held: np.ndarray  # [2, n]: the distances that SHAKE, RATTLE or a rigid body fixes
    shaken: np.ndarray  # for each: whether SHAKE or RATTLE does


def _styles(lmp: Lammps, text: str) -> dict[str, str]:
    styles = {kind: lmp.extract_global(f"{kind}_style") for kind in (*KINDS, "kspace")}
    if parts := re.search(r"Hybrid sub-styles:(.*)", text):
        styles["pair"] += parts[1].rstrip()
    return styles


def _check_kind_of_simulation(lmp: Lammps, kspace: str) -> None:
    units = lmp.extract_global("units")
    require(lmp.extract_setting("dimension") == 3, "This is a 2D simulation; jaxmop needs three")
    require(units in (*STYLES, "lj"), f"units {units} cannot be measured")
    require(not any(lmp.extract_box()[2:5]), "The box is triclinic; faces need an orthogonal one")
    require(
        not lmp.extract_global("respa_levels"),
        "run_style respa cannot be measured: its atoms do not go straight within a step",
    )
    require(
        not lmp.extract_global("atom_style").startswith("template"),
        "atom_style template cannot be measured; use molecular",
    )
    require(
        kspace == "none" or (kspace.startswith(("pppm", "ewald")) and "di" not in kspace),
        f"kspace_style {kspace} cannot be measured; pppm, pppm/tip4p and ewald can",
    )


def most_of(lmp: Lammps, kind: str) -> int:
    """The most bonds or angles that one of this rank's atoms lists."""
    return int(local(lmp, f"num_{kind}").max(initial=0))


def listed_ends(lmp: Lammps, kind: str) -> np.ndarray:
    """`[2, atoms, slots]`: the ids at the ends of each atom's bonds or angles; 0 if spare."""
    most = most_of(lmp, kind)
    if kind == "bond":
        ends = np.broadcast_arrays(local(lmp, "id")[:, None], local(lmp, "bond_atom", most))
    else:
        ends = tuple(local(lmp, f"angle_atom{end}", most) for end in (1, 3))
    return np.array(ends, np.int64) * (np.arange(most) < local(lmp, f"num_{kind}")[:, None])


def _turned_off(lmp: Lammps, ranks: Ranks, kind: str, fluid: np.ndarray) -> np.ndarray:
    """`[2, n]`: the ends of the fluid's bonds or angles that have a negative type."""
    ends = listed_ends(lmp, kind)[:, local(lmp, f"{kind}_type", most_of(lmp, kind)) < 0]
    ends = np.unique(np.sort(np.hstack(ranks.all(ends)), axis=0), axis=1)
    return np.asarray(ends[:, np.isin(ends, fluid).any(0)])


def _rigid(lmp: Lammps, fix: Fix, ids: np.ndarray, molecules: np.ndarray) -> np.ndarray:
    """The distances within the molecules that a fix keeps rigid. `ids` are of its atoms."""
    order = np.lexsort([ids, molecules])
    _, sizes = np.unique(molecules, return_counts=True)
    bodies = sizes.size if "small" in fix.style else lmp.extract_fix(fix.name, 0, 4)
    require(
        sizes.max() <= 3 and bodies == sizes.size,
        f"fix {fix.name} ({fix.style}) makes rigid bodies in the fluid that are not molecules of "
        "two or three atoms. The forces that hold them cannot be measured.",
    )
    ids, molecules = ids[order], molecules[order]
    pairs = [np.array([ids[:-n], ids[n:]])[:, molecules[:-n] == molecules[n:]] for n in (1, 2)]
    return np.hstack(pairs)


def read_setup(lmp: Lammps, ranks: Ranks, fluid: str) -> Setup:
    """Refuses by name what cannot be measured."""
    require(lmp.extract_setting("box_exist"), "LAMMPS has no simulation box yet")
    text = ranks.on_leader(lambda: info(lmp, "system groups fixes"))
    styles = _styles(lmp, text)
    _check_kind_of_simulation(lmp, styles["kspace"])
    groups = {m[1]: m for m in re.findall(r"Group\[ *(\d+)\]: +(\S+) +\((\w+)\)", text)}
    if fluid not in groups:
        raise InputError(f'fluid: LAMMPS has no group "{fluid}". {nearest(fluid, groups)}')
    require(groups[fluid][2] == "static", f'fluid: the group "{fluid}" is dynamic')
    bit = 1 << int(groups[fluid][0])
    listed = re.findall(r"Fix\[ *\d+\]: +(\S+), +style = (\S+), +group = (\S+)", text)
    fixes = [Fix(name, style, 1 << int(groups[group][0])) for name, style, group in listed]

    ids, mask, molecules = (
        np.concatenate(ranks.all(local(lmp, name))).astype(np.int64)
        for name in ("id", "mask", "molecule")
    )
    inside = mask & bit != 0
    require(inside.any(), f'fluid: the group "{fluid}" has no atoms')
    require(ids.all(), "The atoms have no ids (atom_modify id no), so they cannot be followed")
    off = {kind: _turned_off(lmp, ranks, kind, ids[inside]) for kind in ("bond", "angle")}
    held, thermostat = [np.hstack(list(off.values()))], False
    require(
        not held[0].size or any(re.match("shake|rattle", fix.style) for fix in fixes),
        "Some of the fluid's bonds are turned off (delete_bonds); remove them instead",
    )
    for fix in fixes:
        own = mask & fix.bit != 0
        if (own & inside).any() or fix.style.startswith(_ANY_GROUP):
            for pattern, fault in _FORBIDDEN.items():
                require(
                    not re.fullmatch(pattern, fix.style),
                    f"fix {fix.name} ({fix.style}) {fault}, so the stress cannot be measured. "
                    "Remove it with unfix before the end of the script.",
                )
            thermostat |= bool(re.search("nvt|nvk|langevin|temp/|gjf|gl[de]|ffl", fix.style))
            if fix.style.startswith("rigid"):
                own &= np.isin(molecules, molecules[own & inside]) | ("small" not in fix.style)
                held.append(_rigid(lmp, fix, ids[own], molecules[own]))
    ends = np.hstack(held)
    within = np.isin(ends, ids[inside])
    require(
        (within[0] == within[1]).all(),
        "A constraint joins an atom of the fluid to one outside it; put both in the fluid's group",
    )
    by_shake = np.arange(ends.shape[1]) < held[0].shape[1]
    units, timestep = lmp.extract_global("units"), lmp.extract_global("dt")
    return Setup(
        units,
        timestep,
        fluid,
        bit,
        styles,
        fixes,
        thermostat,
        off,
        ends[:, within[0]],
        by_shake[within[0]],
    )
