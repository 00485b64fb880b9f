"""Write start.gro: two leaflets of straight lipids on a lattice, with water on both sides."""

import itertools
import random
from pathlib import Path

SIDE = 8  # lipids along x and along y
SPACING = 0.8  # nm between lipids
HEIGHT = 9.4  # nm
# Each bead's offset along the diagonal of its lattice cell, and its height above the midplane.
LIPID = {"NC3": (0, 2.2), "PO4": (0, 1.9), "GL1": (0, 1.55), "GL2": (0.4, 1.55)}
for tail, offset in (("A", 0), ("B", 0.4)):
    LIPID |= {f"C{n}{tail}": (offset, 1.57 - 0.34 * n) for n in range(1, 5)}

random.seed(1)
cells = list(itertools.product(range(SIDE), repeat=2))
molecules = []
for side, (i, j) in itertools.product((1, -1), cells):
    beads = [
        (name, i * SPACING + offset, j * SPACING + offset, side * height)
        for name, (offset, height) in LIPID.items()
    ]
    molecules.append(("DPPC", beads))
for side, (i, j), layer, along in itertools.product((1, -1), cells, range(6), (0, 0.4)):
    x = i * SPACING + along
    y = j * SPACING + (along + 0.4 * layer) % SPACING
    place = (value + random.uniform(-0.12, 0.12) for value in (x, y, side * (2.55 + 0.39 * layer)))
    molecules.append(("W", [("W", *place)]))

lines = []
for number, (molecule, beads) in enumerate(molecules, 1):
    for name, x, y, z in beads:
        label = f"{number:5}{molecule:5}{name:>5}{len(lines) + 1:5}"
        lines.append(f"{label}{x:8.3f}{y:8.3f}{z + HEIGHT / 2:8.3f}")
box = f"{SIDE * SPACING} {SIDE * SPACING} {HEIGHT}"
Path("start.gro").write_text("\n".join(["A DPPC bilayer", str(len(lines)), *lines, box, ""]))
