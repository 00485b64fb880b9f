"""Flow under a body force: the shear stress must fall by the force on the liquid it has passed."""

from typing import Any

import common
import numpy as np
from builtin import keep

import jaxmop
from jaxmop.mop.fields import derive

FORCE = 0.02e-12  # N on each atom
MASS = 39.95 * 1.66053907e-27


def main() -> None:
    parser = common.options(__doc__, "poiseuille")
    parser.add_argument("--sample", default="1 ns")
    args = parser.parse_args()
    changes = {f"stage.{name}.body_force": f"{FORCE * 1e12:g} pN" for name in ("relax", "sample")}
    # In `double` the z faces are summed pair by pair, and not derived from the net forces.
    changes |= {"stage.sample.duration": args.sample, "precision": "double"}
    result = jaxmop.simulate("poiseuille", args.work, set=changes, progress=True)
    profile = result._measured.keeping(2)
    axis, reach = profile.grid.axes[2], max(pair.cutoff for pair in result.settings.pair)
    free = np.flatnonzero(np.abs(axis.faces - profile.gap / 2) < profile.gap / 2 - reach)

    def numbers(sums: Any) -> dict[str, Any]:
        """Between the outermost faces that the walls' forces do not reach."""
        fields = derive(sums, profile.grid)
        stress = fields["z_faces"]["stress"][0, 0, free, 0]
        atoms = fields["cells"]["density"][0, 0, free[:-1]] / MASS * axis.spacing * 1e-9
        integral = FORCE * np.concatenate([[0], np.cumsum(atoms)]) / 1e6
        return {
            "fall of the shear stress (MPa)": stress[0] - stress[-1],
            "integral of the body force (MPa)": integral[-1],
            "rms mismatch over the faces (MPa)": np.std(stress + integral),
            "greatest velocity (m/s)": np.max(fields["cells"]["velocity"][0, 0, free[:-1], 0]),
        }

    keep(result, args.work, args.results, {"balance": common.estimates(profile, numbers)})


if __name__ == "__main__":
    main()
