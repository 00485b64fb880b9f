"""What only the running instance knows: its fixes, its masses, and the distances that it holds."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmop.lammps.instance.commands import KINDS, OBSERVERS
from jaxmop.lammps.instance.library import Lammps, Ranks, by_id, fixes_of, groups_of, info
from jaxmop.lammps.instance.record import fix_commands
from jaxmop.lammps.instance.topology import Terms, turned_off
from jaxmop.settings.rules import require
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
# Fixes that act alike at every step, and those that change velocities at some steps. With any
# other, positions may not follow the velocities.
_SMOOTH = re.compile(
    rf"({OBSERVERS}|nv[etk]|langevin|temp/(berendsen|csvr|csld)|shake|rattle|enforce2d|indent|move"
    r"|rigid(/nv[et])?(/small)?|(add|ave|set|line|plane)force|gravity|efield.*|viscous|spring.*"
    r"|accelerate/cos|wall/(lj.*|harmonic|morse|colloid|table|lepton|region))(/omp)?"
)
_KICKING = re.compile(
    "temp/rescale|momentum.*|heat|ehex|viscosity|thermal/conductivity|wall/reflect.*|oneway"
    "|nve/limit"
)


class Fix(NamedTuple):
    name: str
    style: str
    bit: int  # of its group, in the atoms' masks
    on_fluid: bool


class Choice(NamedTuple):
    """The atoms of the fluid."""

    ids: np.ndarray  # sorted
    label: str  # as in "the 512 atoms of ..."
    group: str | None  # one of LAMMPS's that holds exactly these


class Setup(NamedTuple):
    """Atoms are given by their ids, and numbers are in LAMMPS's units."""

    units: str
    timestep: float
    dimensions: int
    fluid: Choice
    mass: np.ndarray  # of all atoms, in the order of their ids
    styles: dict[str, str]  # of each of `KINDS` and "kspace", a hybrid's with its parts
    fixes: list[Fix]
    off: Terms  # of all atoms: the terms for which LAMMPS computes no force
    held: np.ndarray  # [2, n]: the distances that SHAKE, RATTLE or a rigid body fixes
    shaken: np.ndarray  # for each: whether SHAKE or RATTLE does
    conducts: bool = False  # whether the fixes are seen to drive heat
    gradient: int | None = None  # the axis along which a fix swaps heat or momentum

    def acting(self, pattern: str) -> list[Fix]:
        return [fix for fix in self.fixes if fix.on_fluid and re.search(pattern, fix.style)]

    @property
    def thermostat(self) -> bool:
        return bool(self.acting("nvt|nvk|langevin|temp/|gjf|gl[de]|ffl"))

    @property
    def drags(self) -> bool:
        """Whether a fix other than a wall may change the fluid's whole momentum."""
        return bool(self.acting("langevin|gjf|gl[de]|ffl|csld|momentum|viscous|force|spring|gauss"))

    @property
    def walls(self) -> tuple[str, ...]:
        """The styles of the fluid's walls that have no atoms."""
        return tuple(fix.style for fix in self.acting("^wall/"))

    @property
    def kicking(self) -> list[Fix]:
        """The fixes that may change the fluid's velocities without a force."""
        rough = [fix for fix in self.fixes if not _SMOOTH.fullmatch(fix.style)]
        return [fix for fix in rough if fix.on_fluid or fix.style == "recenter"]

    @property
    def shifting(self) -> list[Fix]:
        """Those of them that may also move its atoms without a velocity."""
        return [fix for fix in self.kicking if not _KICKING.fullmatch(fix.style)]

    @property
    def style_commands(self) -> str:
        return ", ".join(f"{k}_style {s}" for k, s in self.styles.items() if s != "none")


def _styles(lmp: Lammps, ranks: Ranks) -> dict[str, str]:
    styles = {kind: lmp.extract_global(f"{kind}_style") for kind in (*KINDS, "kspace")}
    if parts := re.search(r"Hybrid sub-styles:(.*)", ranks.on_leader(lambda: info(lmp, "system"))):
        styles["pair"] += parts[1].rstrip()
    return styles


def check_kind_of_simulation(lmp: Lammps) -> None:
    require(lmp.extract_setting("box_exist"), "LAMMPS has no simulation box yet")
    units, kspace = lmp.extract_global("units"), lmp.extract_global("kspace_style")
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


def _adapts_only_walls(words: Sequence[str], types: np.ndarray) -> bool:
    """Whether a `fix adapt` changes nothing but pairs with an atom outside the fluid."""

    def reaches(word: str) -> bool:
        low, star, high = word.partition("*")
        if not (low + high or "0").isdecimal():
            return True
        return bool(
            ((types >= int(low or 1)) & (types <= int(high or 10**9 if star else low))).any()
        )

    others = {"kspace", "atom", *KINDS[1:]} & set(words[5:])
    pairs = [words[k + 3 : k + 5] for k, word in enumerate(words) if word == "pair" and k > 4]
    return bool(pairs) and not others and not any(all(map(reaches, pair)) for pair in pairs)


def _transport(fixes: Sequence[Fix], commands: dict[str, list[str]]) -> tuple[bool, int | None]:
    """Whether heat is pumped, or thermostats have different targets; and along which axis."""
    targets, gradient = set(), None
    for words in commands.values():
        style, first = words[3], 4 + (words[3] == "temp/rescale")
        if re.match("n[vp]t|rigid", style):
            first = next((k + 1 for k, w in enumerate(words) if w in ("temp", "langevin")), 0)
        if first and re.match("n[vp]t|rigid|langevin|gjf|temp/", style):
            targets.add(
                words[first + 1].rstrip("0").rstrip(".")
                if "." in words[first + 1]
                else words[first + 1]
            )
        if style in ("thermal/conductivity", "viscosity"):
            gradient = "xyz".index(words[5 + (style == "viscosity")])
    pumped = any(re.fullmatch("heat|ehex|thermal/conductivity", fix.style) for fix in fixes)
    return pumped or len(targets) > 1, gradient


def read_setup(
    lmp: Lammps, fluid: Choice, record: Sequence[str] = (), shaken: Terms | None = None
) -> Setup:
    """Refuses by name what cannot be measured. `shaken` are the terms that SHAKE holds; if they
    are not known, they are all that are turned off."""
    check_kind_of_simulation(lmp)
    ranks = Ranks(lmp)
    ids, types, mask, molecules, mass = by_id(lmp, ranks, "id", "type", "mask", "molecule", "mass")
    inside, groups = np.isin(ids, fluid.ids), groups_of(lmp, ranks)
    require(inside.sum() == fluid.ids.size, "Atoms that are created or lost cannot be measured")
    fixes = [
        Fix(name, style, bit, bool((mask[inside] & bit).any()) or not static)
        for name, style, group in fixes_of(lmp, ranks)
        for bit, static in [groups[group]]
        if not name.startswith("jaxmop")
    ]
    off, held = turned_off(lmp, ranks), [np.zeros((2, 0), np.int64)]
    if any(re.match("shake|rattle", fix.style) for fix in fixes):
        held = [np.hstack([(shaken or off)[kind][[0, -1]] for kind in ("bond", "angle")])]
    commands = fix_commands(record)
    for fix in fixes:
        if _adapts_only_walls(commands.get(fix.name, ()), types[inside]):
            continue
        if fix.on_fluid or fix.style.startswith(_ANY_GROUP):
            for pattern, fault in _FORBIDDEN.items():
                require(
                    not re.fullmatch(pattern, fix.style),
                    f"fix {fix.name} ({fix.style}) {fault}, so the stress cannot be measured in "
                    "a run that has it.",
                )
            if fix.style.startswith("rigid"):
                own = mask & fix.bit != 0
                own &= np.isin(molecules, molecules[own & inside]) | ("small" not in fix.style)
                held.append(_rigid(lmp, fix, ids[own], molecules[own]))
    ends = np.hstack(held).astype(np.int64)
    within = np.isin(ends, fluid.ids)
    require(
        (within[0] == within[1]).all(),
        "A constraint joins an atom of the fluid to one outside it; put both in the fluid",
    )
    by_shake = np.arange(ends.shape[1]) < held[0].shape[1]
    return Setup(
        lmp.extract_global("units"),
        lmp.extract_global("dt"),
        lmp.extract_setting("dimension"),
        fluid,
        mass,
        _styles(lmp, ranks),
        fixes,
        off,
        ends[:, within[0]],
        by_shake[within[0]],
        *_transport(fixes, commands),
    )
