"""Dumps that are untidy or wrong."""

import bz2
import gzip
import lzma
import struct
import warnings

import brute
import numpy as np
import pytest
from helpers import (
    assert_same_fields,
    changed,
    jostled_lattice,
    pair,
)
from lammps_samples import CONFIG, analysed

import jaxmop
from jaxmop.measure.frames.flights import Flight, too_sparse
from jaxmop.space.box import Box
from jaxmop.text import zstd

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
    shift=0.0,
    **more,
):
    unwrapped = START + VELOCITY * 0.005 * number + shift
    values = {"id": np.arange(1, 126), "type": np.ones(125, int), "element": ["Ar"] * 125}
    for k, axis in enumerate("xyz"):
        x = unwrapped[:, k]
        values |= {
            axis: x % 20 + corner,
            f"{axis}u": x + corner + 40,
            f"{axis}s": x % 20 / 20,
            f"v{axis}": VELOCITY[:, k],
        }
    values |= {name: np.broadcast_to(column, 125) for name, column in more.items()}
    order = np.random.default_rng(number).permutation(125) if shuffle else range(125)
    rows = "".join(" ".join(str(values[c][i]) for c in columns.split()) + "\n" for i in order)
    box = f"{corner} {corner + side}\n" * 3
    return (
        f"ITEM: TIMESTEP\n{number if step is None else step}\nITEM: NUMBER OF ATOMS\n125\nITEM: "
        f"BOX BOUNDS {bounds}\n{box}ITEM: ATOMS {columns}\n{rows}"
    )


def dump(**options):
    return "".join(frame(number, **options) for number in range(4))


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
        *(
            pytest.param(module.compress(dump().encode()), id=module.__name__)
            for module in (bz2, lzma, zstd)
        ),
        pytest.param(dump(columns="id element x y z"), id="element"),
        pytest.param(dump(columns="id typelabel x y z", typelabel="argon"), id="label"),
        pytest.param(dump(columns="id type x y z mass q", mass=39.95, q=0), id="mass and charge"),
        pytest.param(
            dump(bounds="xy xz yz pp pp pp").replace(" 20.0\n", " 20.0 0\n"), id="no tilt"
        ),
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
        (
            dump(bounds="xy xz yz pp pp pp").replace(" 20.0\n", " 20.0 1\n"),
            "frame 1 .step 0.: the box is tilted, and so is any face along x",
        ),
        (dump(bounds=""), 'line 5: .*boundary = "p p f"'),
        (dump(columns="id type x y z mass", mass=20), "line 10: the mass here is 20 u"),
        (
            dump(columns="id type x y z q", q=np.arange(125) * 0.5),
            "line 11: the charge here is 0.5",
        ),
        (dump(columns="id type x y zu", zu=0).replace(" zu", " z"), "a 2D simulation"),
        (dump(columns="id type x y"), "a 2D simulation"),
        (struct.pack("<q", -10) + b"DUMPCUSTOM" + bytes(80), "a binary LAMMPS dump"),
        (frame(0) + frame(1, side=14), "frame 2 .step 1.: the box has become narrower"),
        (frame(0) + frame(1, bounds="pp pp ff"), "frame 2, line 139: the boundaries are not"),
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
    ids=lambda value: value[-25:] if isinstance(value, str) and len(value) < 90 else "",
)
def test_a_wrong_dump_is_refused_with_file_frame_and_line(content, message, tmp_path):
    with pytest.raises(jaxmop.InputError, match=f"a.dump.*{message}"):
        analysed(tmp_path, content)


@pytest.mark.parametrize("columns", ["id type x y z", "id type x y z vx vy vz"])
def test_a_sparse_dump_has_a_kinetic_stress_only_with_velocities(columns, clean, tmp_path):
    unrelated = dict(zip(("vx", "vy", "vz"), VELOCITY[::-1].T / 10, strict=True))
    text = "".join(frame(n, columns, step=200 * n, **unrelated) for n in range(4))
    with pytest.warns(jaxmop.JaxmopWarning, match="too sparse to follow crossings"):
        result = analysed(tmp_path, text)
    faces, cells = result.fields["z_faces"], result.fields["cells"]
    assert ("stress" in faces) == ("vx" in columns) == ("kinetic_stress" in result.fields.attrs)
    with pytest.raises(jaxmop.InputError, match="too sparse"):
        result.budget()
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


MOVING = "id type x y z vx vy vz"


def test_the_settings_can_state_the_boundaries(clean, tmp_path):
    found = analysed(tmp_path, dump(bounds=""), changed(CONFIG, boundary="p p p"))
    assert_same_fields(clean, found.fields, 1e-9)
    with pytest.raises(jaxmop.InputError, match='"pp pp pp", but the settings have boundary'):
        analysed(tmp_path, dump(), changed(CONFIG, boundary="p p f"))


def test_an_open_side_may_shrink(tmp_path):
    config = changed(CONFIG, grid={"x": None, "z": "2.5 Å"})
    fixed, shrinking = (
        "".join(
            frame(n, bounds=f"pp pp {flags}").replace("20.0\nITEM", f"{20 - rate * n}\nITEM")
            for n in range(4)
        )
        for flags, rate in (("ff", 0), ("ms", 0.1))
    )
    expected = analysed(tmp_path, fixed, config).fields
    assert expected["z_faces"]["stress_kinetic"].any()
    assert_same_fields(expected, analysed(tmp_path, shrinking, config).fields)


def test_several_dumps_are_read_in_the_order_of_their_steps(clean, tmp_path):
    for number in range(4):
        (tmp_path / f"dump.{number + 8}").write_text(frame(number, step=number + 8))
    for given in (sorted(tmp_path.iterdir()), tmp_path / "dump.*"):
        assert_same_fields(clean, jaxmop.analyze(given, CONFIG).fields, 1e-9)
    with pytest.raises(jaxmop.InputError, match="No file matches"):
        jaxmop.analyze(tmp_path / "none.*", CONFIG)


@pytest.mark.parametrize("columns", ["id type x y z", MOVING])
@pytest.mark.parametrize(("again", "message"), [(2, "step 2 repeats"), (3, "positions jump")])
def test_the_jump_between_two_runs_crosses_nothing(columns, again, message, tmp_path):
    """A shift of two cells maps the grid onto itself, so whole planes have a known mean."""
    gas = changed(CONFIG, pair=[pair("fluid", "argon", "argon", epsilon=0)])
    text = "".join(frame(n, columns) for n in range(3))
    text += "".join(frame(n, columns, shift=40 / 7) for n in range(again, 6))
    with pytest.warns(jaxmop.JaxmopWarning, match=message):
        faces = analysed(tmp_path, text, gas).fields["z_faces"]
    plane = [np.floor((START + VELOCITY * 0.005 * n)[:, 2] * 7 / 20) for n in range(6)]
    flights = [n for n in range(5) if n != 2 or again == 2]
    crossed = sum((plane[n + 1] - plane[n]).sum() for n in flights)
    assert crossed
    flux = 39.95 * crossed / (7 * 4 * 0.005 * len(flights)) * 1660.53907
    assert faces["mass_flux"].sel(component="z").mean() == pytest.approx(flux)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"timestep": "1 fs"}, 'moved 5 times as far.*timestep = "5 fs"'),
        ({"timestep": "50 fs"}, 'moved 0.1 times as far.*timestep = "5 fs"'),
        ({"lammps_units": "real"}, 'moved 0.001 times as far.*lammps_units = "metal"'),
    ],
)
def test_velocities_that_contradict_the_settings_say_what_would_fit(change, message, tmp_path):
    with pytest.raises(jaxmop.InputError, match=f"a.dump, frame 2.*{message}"):
        analysed(tmp_path, dump(columns=MOVING), changed(CONFIG, **change))


def lj_forces():
    """On the atoms of the first frame, in eV/Å."""
    lines = (START[:, None] - START[None] + 10) % 20 - 10
    r = np.linalg.norm(lines, axis=-1) + 100 * np.eye(125)
    push = np.vectorize(lambda r: brute.smoothed_lj(r / 10, 0.34, 1, 0.75)[1])(r)
    return ((push / r)[..., None] * lines).sum(1) / 964.85332


def test_forces_in_a_dump_are_held_against_the_settings(tmp_path):
    def with_forces(force):
        columns = dict(zip(("fx", "fy", "fz"), force.T, strict=True))
        return frame(0, "id type x y z fx fy fz", **columns) + frame(1)

    with warnings.catch_warnings(action="error"):
        analysed(tmp_path, with_forces(lj_forces()))
    with pytest.raises(jaxmop.InputError, match=r"its forces are 1.5 times"):
        analysed(tmp_path, with_forces(1.5 * lj_forces()))
    with pytest.warns(jaxmop.JaxmopWarning, match="its forces differ"):
        analysed(tmp_path, with_forces(lj_forces() + 0.001))


def test_paths_that_bend_too_much_for_the_timestep_are_refused():
    bend = lj_forces() * 9648.5332 / 39.95 * 0.005**2
    frames = [(START + VELOCITY * 0.0005 * n + bend * n**2 / 2) / 10 for n in (-1, 0, 1)]
    with warnings.catch_warnings(action="error"):
        jaxmop.analyze_frames(frames, CONFIG, box=(2, 2, 2))
    with pytest.raises(jaxmop.InputError, match=r'accelerate 25 times.*timestep = "5 fs"'):
        jaxmop.analyze_frames(frames, changed(CONFIG, timestep="1 fs"), box=(2, 2, 2))


def test_a_species_without_atoms_is_named(tmp_path):
    config = changed(CONFIG, species={"neon": {"mass": "20 u", "lammps_type": 2}})
    config["pair"] += [pair("a", "argon", "neon"), pair("b", "neon", "neon")]
    with pytest.warns(jaxmop.JaxmopWarning, match=r'"neon".*missing from the stress'):
        analysed(tmp_path, dump(), config)


def test_pairs_can_be_sampled_less_often_than_crossings(clean, tmp_path):
    found = analysed(tmp_path, dump(), changed(CONFIG, grid={"interaction_every": 2})).fields
    chosen = analysed(tmp_path, frame(0) + frame(2)).fields
    for name, expected in (("stress_kinetic", clean), ("stress_interaction", chosen)):
        np.testing.assert_allclose(found["z_faces"][name], expected["z_faces"][name], atol=1e-7)


def test_one_step_of_micron_sized_beads_is_not_too_sparse():
    """A bead at 1 nm/µs is bent by 1 % of that in a step of 1 µs, which is 0.01 nm."""
    box = Box((0.0,) * 3, (1e4,) * 3, (True,) * 3)
    velocity = np.random.default_rng(0).normal(0, 1e-6, (3, 100))
    flight = Flight(velocity, 1, 1e6)
    assert too_sparse(box, flight, velocity, 1e-14) == ""
    assert "paths curve" in too_sparse(box, flight, velocity, 1e-12)
