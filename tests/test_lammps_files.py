"""Dumps and data files: written, read back, and read when they are untidy or wrong."""

import gzip

import ase.io
import brute
import numpy as np
import pytest
import xarray as xr
from helpers import (
    ARGON,
    CHANNEL,
    KG_M3,
    assert_same_fields,
    changed,
    cli,
    jostled_lattice,
    reference,
)

import jaxmop
from jaxmop.api.start import prepare
from jaxmop.io.lammps_data import read_data
from jaxmop.io.load import to_toml

CONFIG = changed(
    ARGON,
    lammps_units="metal",
    species={"argon": {"mass": "39.95 u", "lammps_type": 1}},
    grid={"x": 7, "z": 7},
)
START = jostled_lattice((5, 5, 5), (20, 20, 20), amplitude=0.3).T  # Å
VELOCITY = np.random.default_rng(1).normal(size=START.shape) * 20


def frame(
    number,
    columns="id type x y z",
    corner=0.0,
    step=None,
    bounds="pp pp pp",
    side=20,
    shuffle=False,
):
    unwrapped = START + VELOCITY * 0.005 * number
    values = {"id": np.arange(1, 126), "type": np.ones(125, int), "element": ["Ar"] * 125}
    for k, axis in enumerate("xyz"):
        x = unwrapped[:, k]
        values |= {
            axis: x % 20 + corner,
            f"{axis}u": x + corner + 40,
            f"{axis}s": x % 20 / 20,
            f"v{axis}": VELOCITY[:, k],
        }
    order = np.random.default_rng(number).permutation(125) if shuffle else range(125)
    rows = "".join(" ".join(str(values[c][i]) for c in columns.split()) + "\n" for i in order)
    box = f"{corner} {corner + side}\n" * 3
    return (
        f"ITEM: TIMESTEP\n{number if step is None else step}\nITEM: NUMBER OF ATOMS\n125\nITEM: "
        f"BOX BOUNDS {bounds}\n{box}ITEM: ATOMS {columns}\n{rows}"
    )


def dump(**options):
    return "".join(frame(number, **options) for number in range(4))


def analysed(tmp_path, content, config=CONFIG):
    path = tmp_path / "a.dump"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return jaxmop.analyze(path, config)


@pytest.fixture(scope="module")
def clean():
    frames = [(START + VELOCITY * 0.005 * number) / 10 for number in range(4)]
    fields = jaxmop.analyze_frames(frames, CONFIG, box=(2, 2, 2)).fields
    assert fields["z_faces"]["density"].any()
    return fields


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(dump(shuffle=True), id="unsorted"),
        pytest.param(dump(columns="z vx element type y vz id x vy"), id="columns"),
        pytest.param(dump(columns="id type xs ys zs", corner=-7.0), id="scaled"),
        pytest.param(dump(columns="id type xu yu zu"), id="unwrapped"),
        pytest.param(dump(corner=-10.0), id="negative corner"),
        pytest.param(gzip.compress(dump().encode()), id="gzip"),
        pytest.param(dump().replace("\n", " \r\n").encode("utf-16"), id="windows"),
    ],
)
def test_dumps_of_the_same_atoms_give_the_same_fields(content, clean, tmp_path):
    assert_same_fields(clean, analysed(tmp_path, content).fields, 1e-9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            pytest.param(dump() + frame(4)[:cut], "frame 5, line .*cut off", id=f"cut {cut}")
            for cut in (4, 30, 900, -3)
        ),
        pytest.param(gzip.compress((dump() + frame(4)).encode())[:-900], "cut off", id="cut gzip"),
        pytest.param(
            "".join(map(frame, (0, 1, 1, 2, 3))), "frame 3, line 269: step 1 repeats", id="repeat"
        ),
    ],
)
def test_whole_frames_are_used_once_with_a_warning(content, message, clean, tmp_path):
    with pytest.warns(jaxmop.JaxmopWarning, match=message):
        result = analysed(tmp_path, content)
    assert_same_fields(clean, result.fields, 1e-9)
    assert "a.dump" in result.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (dump(bounds="xy xz yz pp pp pp"), "frame 1, line 5: the box is triclinic"),
        (frame(0) + frame(1, side=21), "frame 2, line 142: the box is changing"),
        (dump(columns="type x y z"), "line 9: the dump has no column id"),
        (frame(0) + frame(1).replace("\n7 1 ", "\n6 1 "), "frame 2, line 150: id 6 appears twice"),
        (
            frame(0) + frame(1).replace("\n7 1 ", "\n7 2 "),
            "line 150: no species has lammps_type = 2",
        ),
        (
            frame(0) + frame(1).replace("\n7 1 ", "\n777 1 "),
            "frame 2.*differ from those of the first",
        ),
        (frame(0).replace("\n7 1 ", "\n7 1 0 "), "line 16: expected 5 columns, got 6"),
        (frame(0).replace("\n7 1 ", "\n7 1 1,"), 'line 16: "1,.*not a finite number'),
        (frame(0)[:900] + frame(1), "frame 1, line .*columns"),
        (frame(0).replace("\n125\n", "\n124\n"), "frame 2, line 134: expected an ITEM"),
        (frame(0).replace("\n125\n", "\n99999999999\n"), "from 1 to 10,000,000"),
        ("ITEM: UNITS\nreal\n" + dump(), 'in "real" units'),
        ("ITEM: TIME\n0\n" + frame(0) + "ITEM: TIME\n0.002\n" + frame(1), "timestep of 0.002 ps"),
        ("", "no whole frame"),
    ],
    ids=lambda value: value[-25:] if len(value) < 90 else "",
)
def test_a_wrong_dump_is_refused_with_file_frame_and_line(content, message, tmp_path):
    with pytest.raises(jaxmop.InputError, match=f"a.dump.*{message}"):
        analysed(tmp_path, content)


@pytest.mark.parametrize("columns", ["id type x y z", "id type x y z vx vy vz"])
def test_a_sparse_dump_gives_no_crossing_terms(columns, clean, tmp_path):
    with pytest.warns(jaxmop.JaxmopWarning, match="too sparse to follow crossings"):
        result = analysed(tmp_path, "".join(frame(n, columns, step=200 * n) for n in range(4)))
    faces, cells = result.fields["z_faces"], result.fields["cells"]
    assert set(faces.data_vars) == {"stress_interaction", "stress_interaction_error"}
    np.testing.assert_allclose(
        faces["stress_interaction"], clean["z_faces"]["stress_interaction"], atol=1e-7
    )
    np.testing.assert_allclose(cells["density"], clean["cells"]["density"])
    assert cells["temperature"].notnull().any() == ("vx" in columns)
    result.save(tmp_path / "out")


def test_frames_said_to_be_one_long_step_apart_give_no_crossing_terms(tmp_path):
    with pytest.warns(jaxmop.JaxmopWarning, match="paths curve"):
        result = analysed(tmp_path, dump(), changed(CONFIG, timestep="1 ps"))
    assert "density" not in result.fields["z_faces"]


TYPES = {"lammps_units": "metal", "species.argon.lammps_type": 1, "species.platinum.lammps_type": 2}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Stopped and extended on the way, which must leave no mark in the trajectory."""
    out = tmp_path_factory.mktemp("recorded")
    changes = {"stage.sample.duration": "0.165 ps", "stage.sample.trajectory_every": "5 fs"}
    jaxmop.simulate(CHANNEL, out, set=changes, max_walltime=1e-3)
    jaxmop.resume(out)
    return jaxmop.resume(out, extend="0.135 ps"), out


def test_analysing_a_runs_own_trajectory_gives_its_fields(recorded, tmp_path):
    """Its 61 frames have the run's 60 intervals, and the first 60 are the run's samples."""
    run, out = recorded
    (tmp_path / "a.toml").write_text(to_toml(jaxmop.load_settings(CHANNEL, TYPES)))
    cli(
        "analyze",
        out / "trajectory.lammpstrj",
        "--config",
        tmp_path / "a.toml",
        "--out",
        tmp_path / "out",
    )
    text = (out / "trajectory.lammpstrj").read_text()
    assert text.count("TIMESTEP") == 61
    sampled = analysed(tmp_path, text[: text.rindex("ITEM: TIMESTEP")], tmp_path / "a.toml").fields
    with xr.open_datatree(tmp_path / "out" / "fields.nc") as whole:
        checks = [
            (whole, g, name)
            for g in ("x_faces", "z_faces")
            for name in ("density", "velocity", "advection", "stress_kinetic")
        ]
        checks += [(sampled, g, "stress_interaction") for g in ("x_faces", "z_faces")]
        checks += [
            (sampled, "cells", name)
            for name in ("density", "velocity", "temperature", "external_force")
        ]
        for tree, group, name in checks:
            expected, found = xr.align(run.fields[group][name], tree[group][name])
            assert found.sizes["z"] >= 12
            np.testing.assert_allclose(
                found, expected, rtol=1e-7, atol=1e-9 * np.nanmax(abs(expected))
            )
    assert jaxmop.load(tmp_path / "out").summary["density"].value > 0


def test_ase_opens_the_trajectory_and_the_snapshot(recorded):
    run, out = recorded
    last = ase.io.read(out / "trajectory.lammpstrj", index=-1, format="lammps-dump-text")
    snapshot = ase.io.read(out / "snapshot.data", format="lammps-data")
    for atoms in (last, snapshot):
        assert atoms.get_chemical_formula() == "Ar96Pt256"
        np.testing.assert_allclose(
            atoms.positions[:96].T / 10, run._member.state.position, atol=1e-12
        )


FROM_DATA = changed(
    CHANNEL,
    fluid=None,
    walls={"species": None, "cells": None, "gap": None},
    lammps_units="metal",
    species={
        "argon": {"mass": "39.95 u", "lammps_type": 1},
        "platinum": {"mass": "195.1 u", "lammps_type": [2, 3, 4, 5], "fluid": False},
    },
)


def from_data(path, **tables):
    return changed(
        FROM_DATA, data={"file": str(path), "rigid_types": [4, 5], "thermostat_types": 3}, **tables
    )


def test_a_run_goes_on_from_its_own_snapshot(recorded, x64):
    run, out = recorded
    old, new = run.model(), jaxmop.model(from_data(out / "snapshot.data"))
    for key in ("position", "velocity"):
        np.testing.assert_allclose(new.parameters[key], old.parameters[key], atol=1e-12)
    springs = [m._system.walls.spring_energy(m._state.walls.displacement) for m in (old, new)]
    assert springs[1] == pytest.approx(springs[0])
    assert new._state.walls.gap == pytest.approx(2.6, abs=0.02)


@pytest.mark.slow
def test_the_lammps_couette_state_runs_on():
    papers = jaxmop.load_settings("couette").to_document()
    stage = [CHANNEL["stage"][0] | {"duration": "3 ps"}]
    document = from_data(
        reference("couette/steady.data.gz"),
        pair=papers["pair"],
        precision="mixed",
        stage=stage,
        grid={"x": None},
    )
    summary = jaxmop.simulate(document).summary
    # Loose bounds around the values that come with the file, to catch a wrong unit.
    assert summary["gap"].value == pytest.approx(16.6, abs=0.1)
    assert summary["temperature"].value == pytest.approx(125, abs=5)
    assert summary["density"].value == pytest.approx(1055, abs=40)
    assert summary["shear_rate"].value == pytest.approx(10.4, abs=4)
    assert summary["top_wall_temperature"].value == pytest.approx(100, abs=6)


DIMER = """A dimer, and an atom that is bonded to nothing

3 atoms
1 bonds
1 atom types
1 bond types
0 20 xlo xhi
0 20 ylo yhi
0 20 zlo zhi

Masses

1 39.95

Atoms # bond

9 1 1 3 10 11.5
4 1 1 3 10 8.5  # a comment
2 2 1 3 10 15.5

Velocities

4 0 0 1
2 0 0 2
9 0 0 3

Bonds

1 1 4 9
"""
SPRING = {
    "name": "link",
    "potential": "harmonic",
    "stiffness": "100 kJ/mol/nm^2",
    "length": "0.25 nm",
    "lammps_type": 1,
}


@pytest.mark.parametrize(
    ("bond", "excluded", "pull"),
    [
        (SPRING, 1, 100 * 0.05),
        (SPRING | {"potential": "fene", "length": "0.5 nm"}, 1, 100 * 0.3 / (1 - 0.36)),
        (SPRING, 0, 100 * 0.05 - brute.smoothed_lj(0.3, 0.34, 1, 0.75)[1]),
    ],
    ids=["harmonic", "FENE", "not excluded"],
)
def test_a_bond_across_a_face_is_in_the_stress(bond, excluded, pull, tmp_path):
    (tmp_path / "dimer.data").write_text(DIMER)
    config = changed(
        CONFIG,
        data={"file": str(tmp_path / "dimer.data")},
        bond=[bond],
        exclude_bonded=excluded,
        grid={"x": 4, "z": 4},
    )
    atoms = (
        "ITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS pp pp pp\n"
        + "0 20\n" * 3
        + "ITEM: ATOMS id type x y z\n4 1 3 10 8.5\n9 1 3 10 11.5\n2 1 3 10 15.5\n"
    )
    stress = analysed(
        tmp_path, "".join(f"ITEM: TIMESTEP\n{n}\n{atoms}" for n in (0, 1)), config
    ).fields["z_faces"]["stress"]
    third = brute.smoothed_lj(0.7, 0.34, 1, 0.75)[1]
    assert stress.sel(x=0.25, z=1, component="z") == pytest.approx((pull - third) * KG_M3)


def test_a_data_file_is_read_by_id(tmp_path):
    (tmp_path / "a.data").write_text(DIMER)
    data = read_data(tmp_path / "a.data", jaxmop.load_settings(CONFIG))
    np.testing.assert_allclose(
        [data.position[2], data.velocity[2]], [[1.55, 0.85, 1.15], [0.2, 0.1, 0.3]]
    )
    assert data.ids[data.bonds].tolist() == [[4], [9]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 atoms", "4 atoms", "line 15: Atoms has 3 rows"),
        ("# bond", "# charge", "line 15: the atom style is charge"),
        ("1 39.95", "1 1.0", "line 13: type 1 has mass 1 u"),
        ("1 bonds", "1 bonds\n5 angles", "line 5: angles are not supported"),
        ("zlo zhi", "zlo zhi\n1 0 0 xy xz yz", "line 10: the box is triclinic"),
        ("1 1 4 9", "1 1 4 8", "line 29: no atom has id 8"),
        ("11.5", "11,5", "line 17"),
        ("nothing", "nothing, units = real", 'line 1: the file is in "real" units'),
        ("1 1 4 9", "1 2 4 9", "bonds of type 2"),
    ],
)
def test_a_wrong_data_file_is_refused_with_its_line(old, new, message, tmp_path):
    (tmp_path / "a.data").write_text(DIMER.replace(old, new))
    document = changed(
        CONFIG,
        data={"file": str(tmp_path / "a.data")},
        bond=[SPRING],
        stage=[{"name": "run", "duration": "1 ps"}],
    )
    with pytest.raises(jaxmop.InputError, match=message):
        prepare(jaxmop.load_settings(document), None)
