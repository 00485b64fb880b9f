"""Water and brine inside LAMMPS: the mesh, the constraints and the TIP4P site."""

import numpy as np
import pytest
from scripts import started, water

import jaxmop

slow = pytest.mark.slow
OPTIONS = {"grid.z": 400, "grid.interaction_every": 1}
VIRIAL = """
compute virial all pressure NULL virial
fix mean all ave/time 1 1 1 c_virial[*] ave running
thermo_style custom step c_virial[*]
"""
ACCURACY = 1e-5 * 138.935 / 0.1**2  # of our mesh, in kJ/mol/nm


def measured(lmp, steps=40):
    """With LAMMPS's mean virial over the same steps: zx, zy and zz, times its volume."""
    lmp.commands_string(VIRIAL)
    with jaxmop.attach(lmp, "all", set=OPTIONS) as attached:
        lmp.command(f"run {steps}")
    mean = np.array([lmp.extract_fix("mean", 0, 1, k) for k in (4, 5, 2)])
    last = lmp.numpy.extract_compute("virial", 0, 1)[[4, 5, 2]]
    return attached.result, ((steps + 1) * mean - last) / steps * 0.101325


@pytest.mark.parametrize(
    "hold", ["shake", *(pytest.param(h, marks=slow) for h in ("rattle", "rigid"))]
)
def test_free_water_has_no_external_force_and_the_virial_of_lammps(hold, tmp_path):
    result, virial = measured(started(water(tmp_path, hold=hold)))
    cells, faces = result.fields["cells"], result.fields["z_faces"]
    push = cells["external_force"].values * 1.55**3 / 400 * 1e-27 / 1.66054e-12
    print(
        hold,
        result._saved.notes["agreement"],
        push.std(),
        virial,
        -faces["stress_interaction"].mean("z").values,
    )
    print(
        {
            k: float(v.sel(component="z").mean())
            for k, v in faces.items()
            if k.startswith("stress") and "error" not in k
        },
        result.summary,
    )
    assert push.std() < ACCURACY  # a cell holds about one atom
    np.testing.assert_allclose(-faces["stress_interaction"].mean("z"), virial, atol=1.0)


@slow
def test_a_tip4p_brine_in_a_slab(tmp_path):
    result, virial = measured(started(water(tmp_path, "tip4p", slab=True, ions=4)))
    faces = result.fields["z_faces"]
    integral = -faces["stress_interaction"].sum("z") * float(faces.z[1] - faces.z[0])
    print(result._saved.notes["agreement"], virial, integral.values / 1.95)
    np.testing.assert_allclose(integral / 1.95, virial, atol=1.0)
