"""Dumps that are untidy or wrong."""

import gzip

import numpy as np
import pytest
from helpers import (
    assert_same_fields,
    changed,
    jostled_lattice,
)
from lammps_samples import CONFIG, analysed

import jaxmop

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
