"""LAMMPS data files, and the bonds in them."""

import brute
import numpy as np
import pytest
from helpers import (
    KG_M3,
    changed,
)
from lammps_samples import CONFIG, analysed

import jaxmop
from jaxmop.jobs.start import prepare
from jaxmop.lammps.data import read_data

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
