"""The atoms of a disposable instance, and LAMMPS's own forces within its fluid."""

import ctypes
import re
from typing import NamedTuple

import numpy as np

from jaxmop.lammps.files.data import KINDS, Topology
from jaxmop.lammps.instance.library import Lammps, execute, local
from jaxmop.lammps.instance.setup import Setup, listed_ends, most_of
from jaxmop.settings.unit_styles import Scale
from jaxmop.space.box import Box

KSPACE_ACCURACY = 2e-6  # of the reference, whatever the script asks for


class Water(NamedTuple):
    """TIP4P: the two atoms after each of type `oxygen` are its hydrogens."""

    oxygen: int
    hydrogen: int


class AtomTable(NamedTuple):
    """All atoms by id, in nm, ps, u and e. Terms lie within the fluid, and index all atoms."""

    box: Box
    ids: np.ndarray
    types: np.ndarray
    mask: np.ndarray
    fluid: np.ndarray  # boolean
    mass: np.ndarray
    charge: np.ndarray
    molecule: np.ndarray
    position: np.ndarray
    topology: dict[str, Topology]
    special: np.ndarray  # [3, pairs]: two atoms, and how many bonds apart they are
    weights: np.ndarray  # [2, 4]: of the pair and Coulomb forces, by that number
    dielectric: float


class Reference(NamedTuple):
    """The fluid's atoms by id, `[3, atoms]`, and LAMMPS's forces on them from each other."""

    ids: np.ndarray
    position: np.ndarray
    force: np.ndarray


def box_of(lmp: Lammps, scale: Scale) -> Box:
    low, high, *_, periodic, _ = lmp.extract_box()
    lower, length = (np.multiply(v, scale.length) for v in (low, np.subtract(high, low)))
    return Box(tuple(lower.tolist()), tuple(length.tolist()), tuple(map(bool, periodic)))


def _topology(lmp: Lammps, setup: Setup, kind: str, ids: np.ndarray, fluid: np.ndarray) -> Topology:
    if not lmp.extract_global(f"n{kind}s") or lmp.extract_global(f"{kind}_style") == "none":
        return Topology(np.zeros(0, int), np.zeros((KINDS[kind], 0), int))
    rows = np.array(getattr(lmp.numpy, f"gather_{kind}s")(), np.int64).T
    atoms = np.searchsorted(ids, rows[1:])
    inside = fluid[atoms].all(0)
    if kind in setup.off:
        ends, off, size = np.sort(rows[[1, -1]], axis=0), setup.off[kind], ids[-1] + 1
        inside &= ~np.isin(ends[0] * size + ends[1], off[0] * size + off[1])
    order = np.lexsort(atoms[:, inside])  # the same however the atoms were divided among ranks
    return Topology(rows[0, inside][order], atoms[:, inside][:, order])


def _special(lmp: Lammps, ids: np.ndarray, fluid: np.ndarray) -> np.ndarray:
    counts = local(lmp, "nspecial", 3)
    most = int(counts.max())
    atom, slot = np.nonzero(np.arange(most) < counts[:, 2:])
    i = np.searchsorted(ids, local(lmp, "id")[atom])
    j = np.searchsorted(ids, local(lmp, "special", most)[atom, slot])
    apart = 1 + (slot[:, None] >= counts[atom, :2]).sum(1)
    pairs = np.array([i, j, apart], np.int64)[:, (i < j) & fluid[i] & fluid[j]]
    return pairs[:, np.lexsort(pairs[:2])]


def turn_off_held(lmp: Lammps, setup: Setup) -> None:
    """LAMMPS computes no force for the bonds and angles that SHAKE or RATTLE holds."""
    size = int(local(lmp, "id").max()) + 1
    for kind, off in setup.off.items():
        ends, types = (listed_ends(lmp, kind), local(lmp, f"{kind}_type", most_of(lmp, kind)))
        chosen = np.isin(ends.min(0) * size + ends.max(0), off[0] * size + off[1])
        types[chosen] = -abs(types[chosen])


def read_atoms(lmp: Lammps, setup: Setup, scale: Scale) -> AtomTable:
    order = np.argsort(local(lmp, "id"))
    ids, types, mask, molecule = (
        local(lmp, name)[order].astype(np.int64) for name in ("id", "type", "mask", "molecule")
    )
    fluid = mask & setup.bit != 0
    if lmp.extract_setting("rmass_flag"):
        mass = local(lmp, "rmass")[order]
    else:
        mass = np.array(lmp.extract_atom("mass")[: types.max() + 1])[types]
    return AtomTable(
        box_of(lmp, scale),
        ids,
        types,
        mask,
        fluid,
        mass * scale.mass,
        local(lmp, "q")[order] * scale.charge,
        molecule,
        local(lmp, "x", 3)[order].T * scale.length,
        {kind: _topology(lmp, setup, kind, ids, fluid) for kind in KINDS},
        _special(lmp, ids, fluid),
        np.array([lmp.extract_global(f"special_{kind}") for kind in ("lj", "coul")]),
        lmp.extract_global("dielectric"),
    )


def water_of(lmp: Lammps, setup: Setup) -> Water | None:
    if "tip4p" not in setup.styles["pair"]:
        return None

    def number(name: str) -> int:  # the module would read these integers as doubles
        extract = lmp.lib["lammps_extract_pair"]
        extract.restype = ctypes.POINTER(ctypes.c_int)
        return int(extract(lmp.lmp, f"type{name}".encode())[0])

    return Water(number("O"), number("H"))


def set_long_range(lmp: Lammps, setup: Setup, charged: bool, accuracy: float) -> None:
    """A solver like the script's, or one that adds nothing if there are no charges."""
    if setup.styles["kspace"] == "none":
        return
    if not charged:
        execute(lmp, "kspace_style zero 1", "kspace_modify gewald 0.1")
        return
    low, high, *_, periodic, _ = lmp.extract_box()
    *sides, height = np.subtract(high, low)
    # The field of a slab's image decays over its width. More vacuum makes LAMMPS's mesh coarser.
    stretch = 2.0 if periodic[2] else max(2.0, 1 + 1.5 * max(sides) / height)
    style = "pppm/tip4p" if "tip4p" in setup.styles["kspace"] else "pppm"
    execute(lmp, f"kspace_style {style} {2 * accuracy / stretch:.3g}", "kspace_modify order 7")
    if not periodic[2]:
        execute(lmp, f"kspace_modify slab {stretch:.3f}")


def reference(lmp: Lammps, setup: Setup, scale: Scale) -> Reference:
    """Deletes all atoms but the fluid's."""
    if not (local(lmp, "mask") & setup.bit).all():
        bonded = " bond yes" * bool(lmp.extract_global("nbonds"))
        execute(lmp, f"group jaxmop subtract all {setup.fluid}")
        execute(lmp, f"delete_atoms group jaxmop compress no{bonded}")
    set_long_range(lmp, setup, bool(local(lmp, "q").any()), KSPACE_ACCURACY)
    execute(lmp, "thermo_style custom step", "run 0 post no")
    x = local(lmp, "x", 3)
    if not re.search("none|zero", setup.styles["pair"]) and _is_balanced(lmp):
        # On a perfect lattice any forces agree, as all are zero.
        spacing = (np.ptp(x, axis=0).clip(1e-3 * np.ptp(x)).prod() / len(x)) ** (1 / 3)
        x += np.random.default_rng(0).uniform(-0.02, 0.02, x.shape) * spacing
        low, high = lmp.extract_box()[:2]
        x[:] = x.clip(low, np.subtract(high, 1e-6 * spacing))
        execute(lmp, "run 0 post no")
    order = np.argsort(local(lmp, "id"))
    position, force = (local(lmp, name, 3)[order].T for name in ("x", "f"))
    ids = local(lmp, "id")[order].astype(np.int64)
    return Reference(ids, position * scale.length, force * scale.force)


def _is_balanced(lmp: Lammps) -> bool:
    """Whether most forces are round-off, beside the energy of an atom over the size of the box."""
    execute(lmp, "thermo_style custom step pe", "thermo_modify norm yes", "run 0 post no")
    usual = np.median(np.abs(local(lmp, "f", 3)).max(1))
    return bool(usual * np.ptp(local(lmp, "x", 3)) < 1e-6 * abs(lmp.get_thermo("pe")))
