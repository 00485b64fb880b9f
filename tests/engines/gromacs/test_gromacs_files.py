"""What is missing, rounded, cut off or foreign in GROMACS's files, and going on after a stop."""

import os
import shutil
import signal
import struct

import gromacs_systems as systems
import numpy as np
import pytest

import jaxmop
from jaxmop.constants import MPA
from jaxmop.engines.gromacs.program import Gromacs
from jaxmop.formats.trajectories import Trajectory
from jaxmop.measure.frames import rounding
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.measure.frames.observer import FrameObserver
from jaxmop.measure.misfit import step_at_cutoff
from jaxmop.sources.proof import ProgramProof
from jaxmop.space.box import Box
from jaxmop.topology.compiler import compile_forces
from jaxmop.topology.sorting import sort

pytestmark = pytest.mark.filterwarnings("ignore::jaxmop.JaxmopWarning")
OPTIONS = systems.ATOMISTIC | {"coulombtype": "reaction-field", "nstxout-compressed": 50}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("water")
    systems.water(folder)
    systems.run(folder, OPTIONS, start="start.gro")
    return folder


def refused(message, trajectory, topology, **options):
    with pytest.raises(jaxmop.InputError, match=message):
        jaxmop.analyze(trajectory, topology=topology, **options)


def test_a_missing_gromacs_is_named(folder, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    refused("no command gmx", folder / "md.trr", folder / "md.tpr", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_tpr_from_a_newer_version_is_named(folder, tmp_path):
    content = bytearray((folder / "md.tpr").read_bytes())
    (length,) = struct.unpack_from(">i", content, 4)
    start = 8 + length + -length % 4 + 4  # after the writer's name and the precision
    content[16:20] = b"2099"
    struct.pack_into(">ii", content, start, 999, 999)  # the version, and its generation
    (tmp_path / "new.tpr").write_bytes(content)
    refused("written by GROMACS 2099.*newer", folder / "md.trr", tmp_path / "new.tpr")


def test_other_atoms_are_refused(folder, tmp_path):
    from MDAnalysis.lib.formats.libmdaxdr import TRRFile

    with TRRFile(str(folder / "md.trr")) as file:
        frame = file.read()
    for atoms, message in (
        (frame.x[3:], "but the topology has"),
        (np.roll(frame.x, 1, 0), "apart"),
    ):
        with TRRFile(str(tmp_path / "other.trr"), "w") as file:
            file.write(np.ascontiguousarray(atoms), None, None, frame.box, 0, 0, 0, len(atoms))
        refused(message, tmp_path / "other.trr", folder / "md.tpr")


@pytest.mark.parametrize(
    ("fluid", "message"),
    [("name OW", "whole molecules"), ("resname X", "residues are SOL"), ("no such", "select")],
)
def test_a_wrong_fluid_is_refused(fluid, message, folder):
    refused(message, folder / "md.trr", folder / "md.tpr", fluid=fluid)


def test_what_we_do_not_know_is_refused_by_name(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    systems.write_mdp(tmp_path / "a.mdp", systems.ATOMISTIC | {"vdwtype": "pme"})
    systems.gmx(tmp_path, "grompp -f a.mdp -c start.gro -o a.tpr -maxwarn 3")
    refused("vdw-type = pme", folder / "md.trr", tmp_path / "a.tpr")
    with (tmp_path / "topol.top").open("a") as file:
        file.write("[ intermolecular_interactions ]\n[ angles ]\n1 4 7 9 0.5 100\n")
    systems.gmx(tmp_path, "grompp -f md.mdp -c start.gro -o b.tpr -maxwarn 3")
    refused("LINEAR_ANGLES", folder / "md.trr", tmp_path / "b.tpr")


def test_the_tpr_of_a_run_with_another_time_step_is_refused(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    systems.write_mdp(tmp_path / "a.mdp", OPTIONS | {"dt": 0.001})
    systems.gmx(tmp_path, "grompp -f a.mdp -c start.gro -o a.tpr -maxwarn 3")
    refused("another time step", folder / "md.trr", tmp_path / "a.tpr")


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({"coulombtype": "cut-off"}, 138.935 * 0.8476**2 / 0.85**2),  # between two oxygens
        ({}, 24 * 0.650 / 0.85 * (0.3166 / 0.85) ** 6),  # a reaction field leaves Lennard-Jones's
    ],
)
def test_the_proof_allows_for_a_pair_at_the_cutoff(options, step, folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    systems.write_mdp(tmp_path / "a.mdp", OPTIONS | options)
    systems.gmx(tmp_path, "grompp -f a.mdp -c start.gro -o a.tpr -maxwarn 3")
    molecules = Gromacs(tmp_path / "a.tpr").molecules
    atoms = molecules.mass.size
    system = sort(molecules, np.ones(atoms, bool), Box((0.0,) * 3, (2.1,) * 3, (True,) * 3))
    assert step_at_cutoff(compile_forces(system.topology, "mixed")) == pytest.approx(step, rel=0.02)

    proof = ProgramProof("GROMACS", molecules, system, None)
    frame = StoredFrame(0, np.zeros((3, atoms)), None)
    theirs = np.ones((3, atoms))
    ours = theirs.copy()
    ours[0, :2] += [step, -step]
    proof.compare(frame, ours, theirs)
    with pytest.raises(jaxmop.InputError, match="our forces differ"):
        proof.compare(frame, theirs + 5 * (ours - theirs), theirs)


def test_the_frames_before_a_broken_one_are_kept(folder, tmp_path):
    from MDAnalysis.lib.formats.libmdaxdr import TRRFile

    broken = tmp_path / "broken.trr"
    with TRRFile(str(folder / "md.trr")) as source, TRRFile(str(broken), "w") as file:
        for frame in source:
            x = frame.x * np.float32("nan" if frame.step == 200 else 1)
            file.write(x, frame.v, None, frame.box, frame.step, frame.time, 0, len(x))
    refused("are kept", broken, folder / "md.tpr", out=tmp_path / "out")
    kept = jaxmop.load(tmp_path / "out")
    assert not kept.finished and kept.sampled_time > 0


@pytest.mark.parametrize("suffix", [".trr", ".xtc"])
def test_a_cut_off_frame_is_left_out_with_a_warning(suffix, folder, tmp_path):
    path = tmp_path / f"cut{suffix}"
    path.write_bytes((folder / f"md{suffix}").read_bytes()[:-200])
    with pytest.warns(jaxmop.JaxmopWarning, match="frame 5 is cut off"):
        assert [frame.step for frame in Trajectory([path], 0).frames(0.002)] == [0, 50, 100, 150]
    path.write_bytes(path.read_bytes()[:200])
    refused("no whole frame", path, folder / "md.tpr")


def test_files_are_taken_in_order_without_their_overlap(folder, tmp_path):
    for name, times in (("b", "-e 0.2"), ("a", "-b 0.1")):
        systems.gmx(tmp_path, f"trjconv -f {folder}/md.trr -o {name}.trr {times}")
    frames = Trajectory([tmp_path / "a.trr", tmp_path / "b.trr"], begin=0.1).frames(0.002)
    assert [frame.step for frame in frames] == [50, 100, 150, 200]


def test_after_a_signal_the_analysis_goes_on_to_the_same_fields(folder, tmp_path, monkeypatch):
    files = {"trajectory": folder / "md.trr", "topology": folder / "md.tpr"}
    whole = jaxmop.analyze(**files)
    steps = []
    add = FrameObserver.add

    def add_and_signal(observer, visit):
        add(observer, visit)
        steps.append(visit.frame.step)
        if len(steps) == 3:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(FrameObserver, "add", add_and_signal)
    with pytest.raises(jaxmop.Stopped):
        jaxmop.analyze(**files, out=tmp_path)
    assert not jaxmop.load(tmp_path).finished
    refused("other options", **files, out=tmp_path, begin="0.1 ps")
    resumed = jaxmop.resume(tmp_path)
    assert steps == [0, 50, 100, 150, 200] and jaxmop.load(tmp_path).finished
    for name in ("x_faces", "z_faces", "cells"):
        assert resumed.fields[name].to_dataset().equals(whole.fields[name].to_dataset())


@pytest.mark.slow
@pytest.mark.optimised
def test_an_xtc_gives_the_virial_of_gromacs_once_its_rounding_is_corrected(tmp_path, monkeypatch):
    """Flexible water has the stiffest bonds, and so the largest bias."""
    systems.water(tmp_path)
    options = OPTIONS | {
        "define": "-DFLEXIBLE",
        "constraints": "none",
        "dt": 0.0005,
        "nsteps": 3000,
    }
    options |= dict.fromkeys(["nstxout-compressed", "nstenergy", "nstcalcenergy"], 10)
    _, topology = systems.run(
        tmp_path, options | {"compressed-x-precision": 600}, start="start.gro"
    )
    taken_off = []
    correct = rounding.corrected

    def noting_the_bias(sample, rougher):
        taken_off.append((rougher.sums["virial"] - sample.sums["virial"])[:2].mean() * MPA / 2.1**3)
        return correct(sample, rougher)

    monkeypatch.setattr(rounding, "corrected", noting_the_bias)
    result = jaxmop.analyze(tmp_path / "md.xtc", topology=topology)
    assert result.fields["cells"]["temperature"].isnull().all()
    theirs = systems.energies(tmp_path, ["Vir-XX", "Vir-YY"]).mean() * 2 * MPA / 2.1**3
    faces = (result.fields[f"{k}_faces"]["stress_interaction"].sel(component=k) for k in "xy")
    ours = np.mean([each.mean() for each in faces])
    # The rounding and the added noise scatter alike, and independently.
    error = np.std(taken_off) * np.sqrt(2 / len(taken_off))
    assert abs(ours - theirs) < 2.5 * error < ours - np.mean(taken_off) - theirs


@pytest.mark.slow
def test_without_velocities_a_driven_fluid_gets_no_stress(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    _, topology = systems.run(tmp_path, OPTIONS | {"cos-acceleration": 0.1}, start="start.gro")
    result = jaxmop.analyze(tmp_path / "md.xtc", topology=topology, out=tmp_path / "out")
    assert "stress" not in result.fields["z_faces"] and "virial_pressure" not in result.summary
    assert result.fields["z_faces"]["stress_interaction"].isnull().all()
    assert any("driven" in text and "nstvout" in text for text in result.warnings)
    refused("driven", tmp_path / "md.xtc", topology, temperature="300 K")
