"""The script's long-range solver as it behaves, and an accurate one that does the same job."""

import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmop.constants import COULOMB
from jaxmop.engines.lammps.instance.library import Lammps, Ranks, by_id, execute, local, rows_of
from jaxmop.engines.lammps.instance.setup import Setup
from jaxmop.measure.misfit import usual_size
from jaxmop.settings.unit_styles import Scale

ACCURACY = 1e-5  # of our Ewald sum, in LAMMPS's sense: over the force of unit charges 1 Å apart
TWO_CHARGES = COULOMB / 0.1**2
_RELATIVE = 2e-4  # the most that this may be of the fluid's usual force
_FINEST = 0.02  # but weak forces make it no smaller than this share of itself
_FINER = 0.2  # the reference's error over ours


class Solver(NamedTuple):
    """What was seen of the script's long-range solver. Forces are in kJ/mol/nm."""

    error: float = 0.0  # that our mesh may have in an atom's force; 0 without a solver
    is_known: bool = True  # or else a restart file has lost it
    alpha: float | None = None  # Ewald's, if the forces depend on it
    pushes: tuple[bool, bool] = (True, True)  # at all, and along z
    departure: float = 0.0  # of its forces from the exact sum, over their size


def jostle(lmp: Lammps) -> None:
    """Move the atoms a little, since on a perfect lattice all forces are zero and so agree."""
    dimensions = lmp.extract_setting("dimension")
    x = local(lmp, "x", 3)[:, :dimensions]
    low, high = np.array(lmp.extract_box()[:2])[:, :dimensions]
    spacing = (np.ptp(x, axis=0).clip(1e-3 * np.ptp(x)).prod() / len(x)) ** (1 / dimensions)
    x += np.random.default_rng(0).uniform(-0.02, 0.02, x.shape) * spacing
    x[:] = np.where(lmp.extract_box()[5][:dimensions], x, x.clip(low, high - 1e-6 * spacing))


def forces(lmp: Lammps) -> Float[np.ndarray, "atoms 3"]:
    """Return the forces in the order of the ids, in LAMMPS's units."""
    execute(lmp, "run 0 post no")
    return by_id(lmp, Ranks(lmp), "f")[0]  # type: ignore[no-any-return]


def set_accurate(lmp: Lammps, setup: Setup, solver: Solver, scale: Scale) -> None:
    """Replace the solver by an accurate one, or by one that adds nothing if nothing is charged."""
    if setup.styles["kspace"] == "none":
        return
    if not local(lmp, "q").any() or not solver.error:
        execute(lmp, "kspace_style zero 1", "kspace_modify gewald 0.1")
        return
    low, high, *_, periodic, _ = lmp.extract_box()
    *sides, height = np.subtract(high, low)
    # The field of a slab's image decays over its width. More vacuum makes LAMMPS's mesh coarser.
    stretch = 2.0 if periodic[2] else max(2.0, 1 + 1.5 * max(sides) / height)
    style = "pppm/tip4p" if "tip4p" in setup.styles["kspace"] else "pppm"
    error = 2 * _FINER * solver.error / stretch / scale.force
    order = 7 if periodic[2] or solver.pushes[1] else 5  # without a vacuum, 7 loses edge atoms
    execute(lmp, f"kspace_style {style} 1", f"kspace_modify order {order} force {error:.3g}")
    if not periodic[2]:
        execute(lmp, f"kspace_modify slab {f'{stretch:.3f}' if solver.pushes[1] else 'nozforce'}")
    if solver.alpha is not None:
        execute(lmp, f"kspace_modify gewald {solver.alpha * scale.length!r}")
    if not solver.pushes[0]:
        execute(lmp, "kspace_modify compute no")


def read_solver(lmp: Lammps, setup: Setup, scale: Scale) -> Solver:
    """Try out the script's solver. The atoms end where they were, with the accurate solver."""
    if setup.styles["kspace"] == "none":
        return Solver()
    unit = scale.force if setup.units == "lj" else TWO_CHARGES
    solver = Solver(ACCURACY * unit, lmp.extract_global("kspace_style") != "none")
    ids, position = by_id(lmp, Ranks(lmp), "id", "x")
    if not solver.is_known:
        set_accurate(lmp, setup, solver, scale)
    jostle(lmp)
    with tempfile.TemporaryDirectory(prefix="jaxmop") as folder:
        execute(lmp, f'log "{Path(folder) / "log"}"')
        theirs = forces(lmp)
        execute(lmp, "log none", "kspace_modify compute no")
        alpha = re.search(r"G vector \(1/distance\) = (\S+)", (Path(folder) / "log").read_text())
    smooth = theirs - forces(lmp)
    inside = np.isin(ids, setup.fluid.ids)
    pushes = bool(smooth.any()), bool(smooth[:, 2].any())
    if alpha and local(lmp, "q").any() and not all(pushes):
        solver = solver._replace(alpha=float(alpha[1]) / scale.length, pushes=pushes)
    size = usual_size(np.linalg.norm(theirs[inside], axis=1)) or np.inf
    error = np.clip(_RELATIVE * size * scale.force, _FINEST * solver.error, solver.error)
    solver = solver._replace(error=float(error))
    set_accurate(lmp, setup, solver, scale)
    departure = np.sqrt(((forces(lmp) - theirs)[inside] ** 2).sum(1).mean()) / size
    local(lmp, "x", 3)[rows_of(lmp, ids)] = position
    return solver._replace(departure=float(departure))
