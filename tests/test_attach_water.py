"""Water and brine inside LAMMPS: the mesh, the constraints and the TIP4P site."""

import numpy as np
import pytest
from scripts import started, water

import jaxmop

pytestmark = pytest.mark.slow
PLANES = 3000
OPTIONS = {"grid.z": PLANES, "grid.interaction_every": 1}
ACCURACY = 1e-5 * 138.935 / 0.1**2  # of our mesh, in kJ/mol/nm
STEPS = 20


def lammps_virial(script):
    """zx, zy and zz in MPa, over the steps that `measured` samples, from one unbroken run."""
    lmp = started(script.replace("rattle", "shake"), "compute virial all pressure NULL virial")
    lmp.command(f"fix mean all ave/time 1 {STEPS} {100 + STEPS} c_virial[*]")
    lmp.command(f"run {STEPS}")
    return np.array([lmp.extract_fix("mean", 0, 1, k) for k in (4, 5, 2)]) * 0.101325


def measured(script):
    lmp = started(script, "run 1")
    with jaxmop.attach(lmp, "all", set=OPTIONS) as attached:
        lmp.command(f"run {STEPS}")
    return attached.result


@pytest.mark.parametrize(("hold", "megapascals"), [("shake", 0.5), ("rattle", 0.5), ("rigid", 5)])
def test_free_water_has_no_external_force_and_the_virial_of_lammps(hold, megapascals, tmp_path):
    """The constraints' part is 2,000 MPa. LAMMPS takes that of rigid bodies half a step earlier."""
    script = water(tmp_path, hold=hold)
    result = measured(script)
    cells, faces = result.fields["cells"], result.fields["z_faces"]
    pushes = cells["external_force"].values * 1.55**3 / PLANES * 1e-27 / 1.66054e-12
    each = np.sqrt((pushes**2).sum() * STEPS / 375)  # on an atom, if they are independent
    print(
        hold,
        result._saved.notes["agreement"],
        each,
        lammps_virial(script),
        -faces["stress_interaction"].mean("z").values,
    )
    assert each < (3 if hold == "rigid" else 2) * ACCURACY
    stress = faces["stress_interaction"].mean("z")
    np.testing.assert_allclose(-stress, lammps_virial(script), atol=megapascals)


def test_a_tip4p_brine_in_a_slab_has_the_forces_and_the_virial_of_lammps(tmp_path):
    script = water(tmp_path, "tip4p", slab=True, ions=4)
    result = measured(script)
    assert result._saved.notes["agreement"][1] < 2e-4
    faces = result.fields["z_faces"]
    mean = faces["stress_interaction"].sum("z") * float(faces.z[1] - faces.z[0]) / 1.95
    print(result._saved.notes["agreement"], lammps_virial(script), mean.values)
    np.testing.assert_allclose(-mean, lammps_virial(script), atol=0.5)
