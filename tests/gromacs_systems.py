"""Small GROMACS runs, made with GROMACS's own tools and force fields."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).parents[1] / "examples"
# The lists are rebuilt in every step, so that GROMACS's pressure misses no pair.
ATOMISTIC = {
    "integrator": "md",
    "dt": 0.002,
    "nsteps": 200,
    "nstxout": 50,
    "nstvout": 50,
    "nstenergy": 50,
    "nstcalcenergy": 50,
    "verlet-buffer-tolerance": -1,
    "rlist": 1.0,
    "nstlist": 5,
    "coulombtype": "pme",
    "rcoulomb": 0.85,
    "rvdw": 0.85,
    "constraints": "h-bonds",
    "lincs-order": 8,
    "gen-vel": "yes",
    "gen-temp": 300,
    "gen-seed": 1,
    "ld-seed": 1,
    "tcoupl": "v-rescale",
    "tc-grps": "System",
    "tau-t": 1,
    "ref-t": 300,
    "comm-mode": "none",
}


def gmx(folder, command, answers=""):
    """Run a tool of GROMACS, and return what it prints."""
    words = ["gmx", "-quiet", "-nobackup", *command.split()]
    done = subprocess.run(words, cwd=folder, input=answers, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def write_mdp(path, options):
    path.write_text("".join(f"{key} = {value}\n" for key, value in options.items()))


def run(folder, options, name="md", start="em.gro", threads=1):
    """Run the system of a folder. Return the paths of its .trr and its .tpr."""
    write_mdp(folder / f"{name}.mdp", options)
    index = "-n index.ndx" if (folder / "index.ndx").exists() else ""
    gmx(folder, f"grompp -f {name}.mdp -c {start} -r {start} {index} -o {name}.tpr -maxwarn 3")
    gmx(folder, f"mdrun -deffnm {name} -ntmpi 1 -ntomp {threads} -notunepme -reprod")
    return folder / f"{name}.trr", folder / f"{name}.tpr"


def minimise(folder, start="start.gro"):
    options = {"integrator": "steep", "nsteps": 100, "rcoulomb": 0.85, "rvdw": 0.85}
    run(folder, options | {"coulombtype": "reaction-field"}, "em", start)


def energies(folder, terms, name="md"):
    """Return GROMACS's own values of some terms, as `[frames, terms]`. Pressures are in bar."""
    columns = []
    for term in terms:
        gmx(folder, f"energy -f {name}.edr -o term.xvg -xvg none -dp", f"{term}\n")
        columns.append(np.loadtxt(folder / "term.xvg", ndmin=2)[:, 1])
    return np.transpose(columns)


def _write_topology(folder, field, water):
    includes = (f'#include "{field}.ff/{name}.itp"\n' for name in ("forcefield", water, "ions"))
    (folder / "topol.top").write_text("".join(includes) + "[ system ]\nwater\n[ molecules ]\n")


def film(folder, side=2.1, height=5.0):
    """A slab of TIP4P water in its vapour."""
    _write_topology(folder, "oplsaa", "tip4p")
    gmx(folder, f"solvate -cs tip4p.gro -box {side} {side} {side} -o slab.gro -p topol.top")
    gmx(folder, f"editconf -f slab.gro -box {side} {side} {height} -c -o start.gro")
    minimise(folder)


def water(folder, side=2.1):
    """SPC/E water that fills a cube."""
    _write_topology(folder, "amber99sb", "spce")
    gmx(folder, f"solvate -cs spc216.gro -box {side} {side} {side} -o start.gro -p topol.top")


def brine(folder, side=2.1):
    """SPC/E water with six pairs of ions."""
    water(folder, side)
    write_mdp(folder / "ions.mdp", {"rcoulomb": 0.85, "rvdw": 0.85, "integrator": "steep"})
    gmx(folder, "grompp -f ions.mdp -c start.gro -o ions.tpr")
    gmx(folder, "genion -s ions.tpr -np 6 -nn 6 -p topol.top -o start.gro -seed 1", "SOL\n")
    minimise(folder)


def _placed(a, b, c, length, angle, torsion):
    """Return the atom that is bonded to `c`, at this angle to `b` and this torsion to `a`."""
    angle, torsion = np.radians([angle, torsion])
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    across = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * across - np.cos(angle) * along)


def peptide_pdb(path, residues=4):
    """Write the heavy atoms of a helix of alanines, in Å."""
    n, ca, c = np.array([[0, 0, 0], [1.46, 0, 0], [2.0, 1.42, 0]])
    lines = []
    for number in range(1, residues + 1):
        atoms = {"N": n, "CA": ca, "C": c, "CB": _placed(c, n, ca, 1.53, 110, -122)}
        atoms["O"] = _placed(n, ca, c, 1.23, 121, 133)
        following = _placed(n, ca, c, 1.33, 116, -47)
        if number == residues:
            atoms["OXT"] = following
        for name, (x, y, z) in atoms.items():
            label = f"ATOM  {len(lines) + 1:5}  {name:3} ALA A{number:4}"
            lines.append(f"{label}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {name[0]}")
        next_ca = _placed(ca, c, following, 1.46, 122, 180)
        n, ca, c = following, next_ca, _placed(c, following, next_ca, 1.52, 111, -57)
    path.write_text("\n".join([*lines, "END", ""]))


def peptide(folder, field="charmm27", flags="", box="-box 2.3"):
    """Four alanines in TIP3P water."""
    peptide_pdb(folder / "helix.pdb")
    gmx(folder, f"pdb2gmx -f helix.pdb -ff {field} -water tip3p {flags} -o helix.gro".strip())
    gmx(folder, f"editconf -f helix.gro {box} -c -o boxed.gro")
    gmx(folder, "solvate -cp boxed.gro -cs spc216.gro -o start.gro -p topol.top")
    minimise(folder)


def bilayer(folder):
    """The guide's Martini bilayer. Return the options of its run."""
    shutil.copytree(EXAMPLES / "bilayer", folder, dirs_exist_ok=True)
    subprocess.run([sys.executable, "build.py"], cwd=folder, check=True)
    gmx(folder, "grompp -f minimise.mdp -c start.gro -o em.tpr")
    gmx(folder, "mdrun -deffnm em -nt 1")
    gmx(folder, "grompp -f melt.mdp -c em.gro -o melt.tpr")
    gmx(folder, "mdrun -deffnm melt -nt 1 -nsteps 4000 -reprod")
    lines = (folder / "md.mdp").read_text().splitlines()
    pairs = (line.split("=") for line in lines if "=" in line)
    return {key.strip(): value.strip() for key, value in pairs}
