"""Films whose forces have no segments, as LAMMPS scripts."""

from scripts import potentials

# Molinero and Moore (2009), in kcal/mol and Å.
MW = "mW mW mW 6.189 2.3925 1.8 23.15 1.2 -0.333333333333 7.049556277 0.6022245584 4 0 0\n"


def _slab(units, lattice, cells, types=1, style="atomic"):
    return f"""
    units {units}
    atom_style {style}
    lattice {lattice} origin 0.1 0.1 0.1
    region box block 0 {cells} 0 {cells} 0 {3 * cells}
    create_box {types} box
    region film block INF INF INF INF {cells} {2.4 * cells}
    create_atoms 1 region film
    """


def _held_at(temperature, timestep):
    return f"""
    velocity all create {2 * temperature} 1 loop geom
    timestep {timestep}
    fix move all nvt temp {temperature} {temperature} {60 * timestep}
    """


def copper(folder, cells=4):
    pairs = f'pair_style eam\npair_coeff * * "{potentials() / "Cu_u3.eam"}"'
    return _slab("metal", "fcc 3.75", cells) + pairs + _held_at(1700, 0.004)


def mw(folder, cells=5):
    (folder / "mW.sw").write_text(MW)
    pairs = f'mass 1 18.015\npair_style sw\npair_coeff * * "{folder / "mW.sw"}" mW'
    return _slab("real", "sc 3.1", cells) + pairs + _held_at(300, 8)


def snap(folder, cells=3):
    files = " ".join(f'"{potentials() / f"Ta06A.snap{k}"}"' for k in ("coeff", "param"))
    pairs = f"""
    mass 1 180.88
    pair_style hybrid/overlay zbl 4 4.8 snap
    pair_coeff 1 1 zbl 73 73
    pair_coeff * * snap {files} Ta
    """
    return _slab("metal", "bcc 3.4", cells) + pairs + _held_at(4000, 0.004)


def reax(folder, cells=3):
    (folder / "water.mol").write_text(
        "water\n\n3 atoms\n\nCoords\n\n1 0 0 0\n2 0.76 0.59 0\n3 -0.76 0.59 0\n\n"
        "Types\n\n1 1\n2 2\n3 2\n"
    )
    atoms = _slab("real", "sc 3.2", cells, 2, "charge").replace(
        "create_atoms 1 region film",
        f'molecule water "{folder / "water.mol"}"\ncreate_atoms 0 region film mol water 1',
    )
    pairs = f"""
    mass 1 15.999
    mass 2 1.008
    pair_style reaxff NULL safezone 3 mincap 200
    pair_coeff * * "{potentials() / "ffield.reax.AuO"}" O H
    fix charges all qeq/reaxff 1 0 10 1e-6 reaxff
    """
    return atoms + pairs + _held_at(300, 0.5)


def dpd(folder, cells=4):
    """A film of one liquid in another, since this force has no vapour."""
    return f"""
    lattice fcc 3
    region box block 0 {cells} 0 {cells} 0 {2.5 * cells}
    create_box 2 box
    create_atoms 1 box
    region film block INF INF INF INF {cells} {2 * cells}
    set region film type 2
    mass * 1
    comm_modify vel yes
    pair_style dpd 1 1 7
    pair_coeff * * 25 4.5
    pair_coeff 1 2 70 4.5
    velocity all create 1 1
    timestep 0.01
    fix move all nve
    """


FILMS = {"copper": copper, "mW": mw, "SNAP": snap, "ReaxFF": reax, "DPD": dpd}
