"""Ordinary commands that are easy to measure wrongly, against LAMMPS's own output or a pencil."""

import numpy as np
import pytest
from helpers import KB, KG_M3, assert_same_fields, assert_within, cli
from scripts import LIQUID, copied, force_misfit, last_thermo, started

import jaxmop

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("empty_fields_file")]
KELVIN = 1 / KB  # of a reduced temperature


@pytest.fixture
def attach(tmp_path):
    def run(name, *changes, out="out", **options):
        script = copied(name, tmp_path, *changes)
        result = jaxmop.attach(script, out=tmp_path / out, **options)
        return result, last_thermo(tmp_path / out / "log.lammps")

    return run


def assert_equal_within_error(estimate, expected):
    assert_within(estimate.value, expected, estimate.error, 3)


@pytest.mark.parametrize("name", ["removed-bonds", "adapt", "isotope"])
def test_what_a_restart_file_loses_is_in_the_pressure(name, attach):
    result, thermo = attach(name, sample=2000)
    assert_equal_within_error(result.summary["virial_pressure"], thermo[-1] * KG_M3)
    assert_equal_within_error(result.summary["stress_zz"], -thermo[-1] * KG_M3)
    assert not any("disagree" in warning for warning in result.warnings)
    if name == "isotope":
        assert result.summary["density"].value == pytest.approx(1.6 * KG_M3)
        assert_equal_within_error(result.summary["temperature"], 1.5 * KELVIN)


@pytest.mark.parametrize("option", ["slab nozforce", "slab 3 compute no"])
def test_a_solver_with_parts_turned_off_leaves_no_external_force(option, attach):
    result, _ = attach("nozforce", "slab ${slab}", option, "run 200", "run 60")
    cells = result.fields["cells"]
    middle = cells.sel(z=slice(2, 7))
    each = middle["external_force"].sum("z") / middle["density"].sum("z") * 1e-15
    assert abs(each).max() < 1e-3  # kJ/mol/nm on an atom, whose forces are about 15


@pytest.mark.optimised
def test_a_thermostat_that_acts_every_100_steps_balances_the_shear_stress(attach):
    """Against LAMMPS's own stress on the middle plane, over every one of the same steps."""
    result, (*_, in_the_middle) = attach("rescale", sample=4000, set={"grid.z": "0.5 nm"})
    for name in ("wall_shear_stress", "stress_zx"):
        assert_equal_within_error(result.summary[name], in_the_middle * KG_M3)
        assert result.summary[name].error < 0.15 * in_the_middle * KG_M3  # which excludes a half


def test_rare_kicks_are_counted_exactly_and_pulsed_forces_as_often_as_they_act():
    lmp = started(LIQUID, "fix swap all viscosity 40 x z 4\nfix push all addforce 0 1 0 every 20")
    with jaxmop.attach(lmp, set={"grid.z": 2, "precision": "double"}) as attached:
        lmp.command("run 3990")
    force = attached.result.fields["cells"]["external_force"] * 160 * 1e-15 / KG_M3  # on a half
    swapped = lmp.extract_fix("swap", 0, 0) / (3990 * 0.005)
    np.testing.assert_allclose(abs(force.sel(component="x")), abs(swapped), rtol=0.01)
    assert float(force.sel(component="y").sum()) == pytest.approx(256 / 20, rel=0.15)


def test_a_wall_that_moves_with_elapsed_goes_on_through_checkpoints_and_resuming(attach, tmp_path):
    options = {"sample": 1000, "set": {"checkpoint_every": "1 ps"}}
    assert attach("elapsed", **options)[1][-1] == pytest.approx(0.1)
    jaxmop.resume(tmp_path / "out", extend="2.5 ps")
    assert last_thermo(tmp_path / "out" / "log.lammps")[-1] == pytest.approx(0.15)


def test_walls_at_the_edge_stay_where_they_were_on_resuming(attach, tmp_path):
    attach("edge", "run 2000", "run 500")
    jaxmop.resume(tmp_path / "out", extend="5 ps")
    assert last_thermo(tmp_path / "out" / "log.lammps")[-1] < 17.3


def test_the_pressure_at_step_zero_is_that_of_plain_lammps():
    commands = "reset_timestep 0\nrun 0"
    expected, lmp = started(LIQUID, commands).get_thermo("press"), started(LIQUID)
    with jaxmop.attach(lmp):
        lmp.commands_string(commands)
        found = lmp.get_thermo("press")
    assert found == expected


def test_the_virial_of_another_fix_is_not_taken_for_shakes(attach, tmp_path):
    shorter = "run 2000", "run 200"
    results = [
        attach("shake-virial", *shorter, out=tally, variables={"tally": tally})[0]
        for tally in ("no", "yes")
    ]
    assert_same_fields(results[0].fields, results[1].fields)
    text = (tmp_path / "in.lmp").read_text().replace("dimer.mol", str(tmp_path / "dimer.mol"))
    with jaxmop.attach(lmp := started(text.partition("run 200")[0])) as attached:
        lmp.command("run 200")
    assert_same_fields(results[0].fields, attached.result.fields, 1e-5)
    lmp.command("fix_modify walls virial yes")
    with pytest.raises(jaxmop.InputError, match="Another fix adds"), jaxmop.attach(lmp):
        lmp.command("run 20")


def test_a_fluid_that_is_held_in_place_has_its_velocity(attach):
    """Force × damping time / mass is 1 σ/τ."""
    result, _ = attach("recenter", sample=1000)
    for group in ("cells", "z_faces"):
        fields = result.fields[group]
        speed = fields["mass_flux"].sel(component="x").sum() / fields["density"].sum()
        assert_within(speed, 1000, 1000 * np.sqrt(2 * 1.5 / (640 * 5)))  # of Langevin's noise
    assert "fix hold (recenter)" in result.warnings[0]


def test_the_gjf_integrator_has_lammps_temperature_and_pressure(attach):
    result, (*_, pressure, temperature) = attach("gjf", sample=1000)
    assert_equal_within_error(result.summary["temperature"], temperature * KELVIN)
    assert_equal_within_error(result.summary["virial_pressure"], pressure * KG_M3)


@pytest.mark.optimised
def test_rigid_molecules_in_a_bath_are_an_ideal_gas_and_the_excess_on_faces_is_marked(tmp_path):
    """Between steps, a Langevin velocity's variance is 1/(1 − Δt/2τ) of that at whole steps."""
    # In a process that has held other instances, LAMMPS itself can blow up in this script's run.
    cli("attach", copied("rigid-langevin", tmp_path), "--sample", 10000, "--out", tmp_path / "out")
    result = jaxmop.load(tmp_path / "out")
    pressure = result.summary["virial_pressure"]
    assert_equal_within_error(pressure, 216 * KB * 300 / 1.86**3 * KG_M3)
    assert pressure.error < 0.6
    assert any(warning.startswith("Kinetic pressure") for warning in result.warnings)


def test_the_mesh_is_as_accurate_in_reduced_units(attach):
    result, _ = attach("lj-mesh", "run 1000", "run 100")
    assert force_misfit(result) < 5e-5


def test_a_proof_with_nothing_to_compare_says_so(attach, capsys):
    result, _ = attach("empty-proof", progress=True)
    first, last = (line for line in capsys.readouterr().err.splitlines() if "LAMMPS's" in line)
    assert "No force within the fluid has been compared" in first
    assert "equal LAMMPS's own" in last and force_misfit(result) > 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("overlay-crash", {}),
        ("at-rest", {}),
        ("averaged-thermo", {"sample": 100}),
        ("averaged-thermo", {"sample": 700, "set": {"checkpoint_every": "1 ps"}}),
        ("tidied-up", {"sample": 100}),
        ("run-zero", {"sample": 100, "skip_runs": True}),
        ("hybrid-restart", {"sample": 100}),
        ("two-stage", {"sample": 100}),
    ],
)
def test_a_valid_script_is_measured_and_can_be_resumed(name, options, attach, tmp_path):
    result, _ = attach(name, **options)
    longer = jaxmop.resume(tmp_path / "out", extend=f"{40 * result.settings.timestep} ps")
    assert longer.sampled_time == pytest.approx(
        result.sampled_time + 0.04 * result.settings.timestep
    )
    density = {"overlay-crash": 877.89, "hybrid-restart": 0.8 * KG_M3, "two-stage": 0.8 * KG_M3}
    assert longer.summary["density"].value == pytest.approx(density.get(name, 0.81 * KG_M3), 1e-5)


@pytest.mark.parametrize(
    ("name", "changes", "grid"),
    [
        ("thin-box", (), {"grid.y": 400}),
        ("thin-box", ("0 6 0 2 0 6", "0 5 0 1 0 2"), {"grid.x": 2, "grid.y": 400}),
        ("flat", ("-0.5 0.5", "-2 2"), {"grid.y": 2000}),
    ],
    ids=["under two cutoffs", "under one", "two dimensions"],
)
def test_thin_and_flat_boxes_have_the_virial_of_lammps(name, changes, grid, tmp_path):
    lmp = started(
        copied(name, tmp_path, *changes).read_text(), "compute w all pressure NULL virial"
    )
    lmp.commands_string("thermo_style custom step c_w[*] temp\nrun 0")
    virial = np.array(lmp.numpy.extract_compute("w", 0, 1))[[3, 1]] * KG_M3
    count, depth = lmp.get_natoms(), lmp.eval("lz") if name == "flat" else 1
    temperature = lmp.get_thermo("temp") * (count - 1) / count * KELVIN
    with jaxmop.attach(lmp, set=grid) as attached:
        lmp.command("run 1")
    faces = attached.result.profile("y")["y_faces"]
    found = -faces["stress_interaction"].mean("y")[:2]
    np.testing.assert_allclose(found, virial / depth, atol=0.01 * abs(virial / depth).max())
    assert attached.result.profile()["cells"]["temperature"] == pytest.approx(temperature, 1e-6)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("overlaps", {"skip_runs": True}, "lost.*\n--skip-runs left out"),
        (
            "straight-dihedral",
            {"skip_runs": True, "forces": "segments"},
            "dihedral or improper 1, 2, 3, 4 are in line",
        ),
        (
            "mixed-tip4p",
            {"sample": 40, "forces": "segments"},
            "lj/cut/coul/long sees the charge of a TIP4P oxygen",
        ),
    ],
)
def test_a_refusal_has_its_true_cause(name, options, cause, attach):
    with pytest.raises(jaxmop.InputError, match=cause) as refusal:
        attach(name, **options)
    assert "many-body" not in str(refusal.value)


def test_a_tail_correction_is_named_with_its_pressure():
    with jaxmop.attach(lmp := started(LIQUID, "pair_modify tail yes")) as attached:
        lmp.command("run 200")
    tail = 16 / 3 * np.pi * 0.8**2 * (2 / 3 * 2.5**-9 - 2.5**-3) * KG_M3
    assert f"pair_modify tail adds {tail:.4g} MPa" in attached.result.warnings[0]
    assert not any("disagree" in warning for warning in attached.result.warnings)


def test_lists_that_miss_pairs_are_marked():
    lmp = started(LIQUID, "neighbor 0.05 bin\nneigh_modify every 45 delay 0 check no")
    with jaxmop.attach(lmp) as attached:
        lmp.command("run 220")
    assert "neighbour lists are rebuilt too seldom" in attached.result.warnings[0]


def test_a_temperature_that_is_not_lammps_own_is_marked():
    """The user's fluid holds atoms that have velocities, but that nothing moves."""
    lmp = started(LIQUID, "group most id 1:200\nunfix move\nfix move most nvt temp 1 1 0.1")
    with jaxmop.attach(lmp, "all") as attached:
        lmp.command("run 2000")
    assert any(w.startswith("Temperature") and "disagree" in w for w in attached.result.warnings)
