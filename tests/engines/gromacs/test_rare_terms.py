"""One made-up molecule with every rarer term of GROMACS, against GROMACS's own forces."""

import gromacs_systems as systems
import numpy as np
import pytest

from jaxmop.engines.gromacs import gmx
from jaxmop.engines.gromacs.program import Gromacs
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.sources.proof import forces_at
from jaxmop.space.box import Box
from jaxmop.space.cell import Cell
from jaxmop.topology.sorting import sort

REAL, SITES = 8, 6
ATOMS = "".join(
    f"{k} {'A' if k <= REAL else 'V'} 1 M B{k} {k} {0.2 * (-1) ** k} {30 * (k <= REAL)}\n"
    for k in range(1, REAL + SITES + 1)
)
TOPOLOGY = f"""
[ defaults ]
1 2 yes 0.5 0.8
[ atomtypes ]
A 30 0 A 0.25 0.5
V 0 0 V 0.2 0.3
[ moleculetype ]
M 1
[ atoms ]
{ATOMS}
[ bonds ]
1 2 2 0.3 2e4
2 3 3 0.3 50 5
3 4 4 0.3 900 2
4 5 7 0.6 300
5 6 10 0.1 0.15 0.2 800
6 7 6 0.3 700
7 8 10 0.5 0.6 0.7 800
[ pairs ]
1 4 2 0.7 0.3 -0.4 0.3 1.0
[ pairs_nb ]
2 8 1 0.3 0.4 0.3 1.0
[ angles ]
1 2 3 10 130 25
2 3 4 6 100 1 20 30 40 50
[ dihedrals ]
1 2 3 4 5 1 2 3 4
2 3 4 5 2 170 30
3 4 5 6 9 35 6 2
[ dihedral_restraints ]
4 5 6 7 1 20 10 50
[ virtual_sites1 ]
9 1 1
[ virtual_sites2 ]
10 2 3 1 0.3
11 3 4 2 0.1
[ virtual_sites3 ]
12 4 5 6 3 110 0.1
[ virtual_sites4 ]
13 5 6 7 8 2 0.9 1.1 0.1
[ virtual_sitesn ]
14 3 1 1 2 2 7 3 8 4
[ exclusions ]
{"".join(" ".join(map(str, range(k, 0, -1))) + chr(10) for k in range(2, REAL + SITES + 1))}
[ position_restraints ]
1 2 1 0.05 100
2 2 8 -0.9 100
3 2 5 0.02 100
[ system ]
rare
[ molecules ]
M 8
"""


@pytest.mark.slow
def test_the_forces_are_those_of_gromacs(tmp_path):
    generator = np.random.default_rng(1)
    zigzag = np.array(
        [[0.13 * k, 0.25 * (k % 2), 0.15 * (k // 2 % 2)] for k in range(REAL + SITES)]
    )
    zigzag[REAL:] = zigzag[:SITES]
    corners = np.array(list(np.ndindex(2, 2, 2))) * [1.5, 0.75, 0.7]
    start = (corners[:, None] + zigzag + generator.normal(0, 0.02, (8, *zigzag.shape))).reshape(
        -1, 3
    )
    rows = [f"{1:5}M    {'B':>5}{k:5}{x:8.3f}{y:8.3f}{z:8.3f}" for k, (x, y, z) in enumerate(start)]
    (tmp_path / "start.gro").write_text("\n".join(["rare", str(len(rows)), *rows, "3 3 3", ""]))
    text = TOPOLOGY
    if gmx.version() < "2026":
        # GROMACS 2022 cannot print a site of the kind 2fd, and loses the force on one of one atom.
        text = text.replace("11 3 4 2 0.1", "11 3 4 1 0.1")
        text = text.replace("[ virtual_sites1 ]\n9 1 1", "[ virtual_sites2 ]\n9 1 2 1 0")
    (tmp_path / "topol.top").write_text(text)
    options = {"coulombtype": "reaction-field", "epsilon-r": 2, "epsilon-rf": 40, "nstxout": 1}
    _, topology = systems.run(tmp_path, options | {"nsteps": 0}, start="start.gro")

    from MDAnalysis.lib.formats.libmdaxdr import TRRFile

    with TRRFile(str(tmp_path / "md.trr")) as file:
        position = np.array(file.read().x.T, float) + 0.1  # away from the restraints' references
    box = Box((0.0, 0.0, 0.0), (3.0, 3.0, 3.0), (True, True, True))
    frame = StoredFrame(0, position, None, cell=Cell.of_box(box))
    program = Gromacs(topology)
    system = sort(program.molecules, np.ones(len(start), bool), box)
    ours = forces_at(system.topology, position[:, system.order])[:, np.argsort(system.order)]
    external = program.external(frame)
    assert abs(external).max() > 5
    np.testing.assert_allclose(ours + external, program.forces(frame), atol=0.03)
