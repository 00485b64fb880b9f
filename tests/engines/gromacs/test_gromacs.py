"""GROMACS's own forces and pressure, on the same frames."""

import re

import gromacs_systems as systems
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxmop
from jaxmop.measure.misfit import Misfit
from jaxmop.sources.proof import ProgramProof

pytestmark = pytest.mark.filterwarnings("ignore::jaxmop.JaxmopWarning")
# With this mesh, GROMACS's own error in the pressure is a small part of a MPa.
FINE = systems.ATOMISTIC | {"fourierspacing": 0.06, "pme-order": 6}
TENSOR = ["Pres-XX", "Pres-XY", "Pres-XZ", "Pres-YX", "Pres-YY", "Pres-YZ"]


def misfit(result):
    """Return how far the proof has found our forces from GROMACS's, on the worst atom."""
    return float(re.search(r"to (\S+) on the worst atom", result._record.checks["Forces"])[1])


def misfits_clear_of(cutoff, monkeypatch):
    """Return a list that gets each proof's worst misfit, of atoms with no partner at the cutoff.

    Rounding may put such a partner on either side, and a shifted potential's force jumps there.
    """
    found = []
    compare = ProgramProof.compare

    def compare_and_note(proof, frame, ours, theirs):
        compare(proof, frame, ours, theirs)
        sides = frame.cell.edges.diagonal().astype(float)
        points = frame.position.T[proof._fluid] % sides
        tree = KDTree(points, boxsize=sides)
        fewest, most = (
            tree.query_ball_point(points, cutoff + slack, return_length=True)
            for slack in (-2e-6, 2e-6)
        )
        is_clear = fewest == most
        assert is_clear.mean() > 0.99
        found.append(Misfit.of(ours.T, theirs.T[proof._fluid]).error[is_clear].max())

    monkeypatch.setattr(ProgramProof, "compare", compare_and_note)
    return found


def momentum_flux(result, normal):
    """Return the mean flux through a family of faces in MPa, which GROMACS calls pressure."""
    faces = result.fields[f"{normal}_faces"]
    return (faces["advection"].fillna(0) - faces["stress"]).mean("z").values


def assert_pressure_is_that_of_gromacs(result, folder, tolerance):
    theirs = systems.energies(folder, [*TENSOR, "Pressure"]).mean(0) / 10
    assert abs(theirs[[0, 4]]).max() > 5 * tolerance  # so that zero would not pass
    ours = [*momentum_flux(result, "x"), *momentum_flux(result, "y")]
    np.testing.assert_allclose(ours, theirs[:6], atol=tolerance)
    return theirs[6]


def test_a_tip4p_film(tmp_path):
    systems.film(tmp_path)
    trajectory, topology = systems.run(tmp_path, FINE)
    result = jaxmop.analyze(trajectory, topology=topology)
    assert result.shape == "film" and misfit(result) < 5e-4
    assert_pressure_is_that_of_gromacs(result, tmp_path, 0.3)
    assert result.fields.attrs["kinetic_stress"] == "cells"
    assert any("velocities in cells" in text for text in result.warnings)
    charge = result.fields["cells"]["species_charge_density"].sum("z")
    assert charge.sel(species="SOL site") == pytest.approx(-float(charge.sel(species="SOL H")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (systems.brine, {"integrator": "sd", "tau-t": 1000}),
        (systems.peptide, {"vdw-modifier": "force-switch", "rvdw-switch": 0.7}),
        (
            lambda folder: systems.peptide(
                folder, "oplsaa", "-vsite h", "-box 2.9 -bt dodecahedron"
            ),
            {"constraints": "all-bonds", "vdw-modifier": "potential-switch", "rvdw-switch": 0.7},
        ),
    ],
    ids=["brine", "charmm", "sites and chains"],
)
def test_an_atomistic_bulk(build, options, tmp_path):
    build(tmp_path)
    trajectory, topology = systems.run(tmp_path, FINE | options)
    result = jaxmop.analyze(trajectory, topology=topology)
    assert misfit(result) < 1e-3
    pressure = assert_pressure_is_that_of_gromacs(result, tmp_path, 0.4)
    assert result.summary["virial_pressure"].value == pytest.approx(pressure, abs=0.3)


@pytest.mark.slow
@pytest.mark.optimised
def test_across_a_martini_bilayer_the_normal_pressure_is_flat(tmp_path, monkeypatch):
    options = systems.bilayer(tmp_path)
    systems.run(tmp_path, options | {"nsteps": 3000}, "relax", "melt.gro")
    every = dict.fromkeys(["nstxout", "nstvout", "nstenergy", "nstcalcenergy"], 50)
    options |= every | {"nsteps": 10_000, "gen-vel": "no", "continuation": "yes"}
    trajectory, topology = systems.run(tmp_path, options, start="relax.gro")
    misfits = misfits_clear_of(1.1, monkeypatch)
    result = jaxmop.analyze(trajectory, topology=topology)
    assert max(misfits) < 5e-4
    theirs = systems.energies(tmp_path, ["Pres-XX", "Pres-YY", "Pressure"]).mean(0) / 10
    ours = [momentum_flux(result, "x")[0], momentum_flux(result, "y")[1]]
    np.testing.assert_allclose(ours, theirs[:2], atol=0.05)  # the kinetic part alone is 40 MPa
    profile = result.lateral_pressure()
    lipid = result.fields["cells"]["species_density"].sel(species="DPPC").values
    assert lipid[lipid.size // 2] > 500 and lipid[0] == 0  # the grid follows it, and not the water
    deepest = float(profile["lateral"].idxmin())
    assert 1.2 < abs(deepest) < 2  # where the tails meet the heads
    normal, lateral = (
        (profile[name] - profile[name].mean()) / profile[f"{name}_error"]
        for name in ("normal", "lateral")
    )
    assert (normal**2).mean() < 2 and (lateral**2).mean() > 10


@pytest.mark.slow
def test_restraints_and_fields_are_external_and_frozen_molecules_are_walls(tmp_path):
    """The proof compares the whole force, so it fails if any of those is wrong."""
    systems.peptide(tmp_path, "amber99sb")
    # In an infinite dielectric, the Coulomb force does not jump at the cutoff.
    options = systems.ATOMISTIC | {"coulombtype": "reaction-field", "epsilon-rf": 0, "nsteps": 100}
    held = {"define": "-DPOSRES", "refcoord-scaling": "com", "electric-field-z": "0.5 3 0 0"}
    trajectory, topology = systems.run(tmp_path, options | held)
    result = jaxmop.analyze(trajectory, topology=topology, fluid="all")
    assert misfit(result) < 1e-3
    assert abs(result.fields["cells"]["external_force"].sel(component="x")).max() > 1e15

    frozen = {"freezegrps": "Protein", "freezedim": "Y Y Y"}
    trajectory, topology = systems.run(tmp_path, options | frozen, "frozen")
    result = jaxmop.analyze(trajectory, topology=topology)
    assert "43 atoms of Protein_chain_A are walls" in result._record.checks["Fluid"]
    with pytest.raises(jaxmop.InputError, match="frozen atoms"):
        jaxmop.analyze(trajectory, topology=topology, fluid="all")
