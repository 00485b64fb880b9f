"""The forces of an OpenMM `System` as our terms. Its user guide has the functions."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import openmm
from jaxtyping import Float, Int

from jaxmop.errors import InputError
from jaxmop.forces.angles import Angles
from jaxmop.forces.bonds import Bonds
from jaxmop.forces.cmap import CorrectionMaps, Maps
from jaxmop.forces.formula import Formula
from jaxmop.forces.formula_terms import FormulaAngles, FormulaBonds, FormulaTorsions
from jaxmop.forces.listed import Listed
from jaxmop.forces.virtual_sites import Construction, Rule
from jaxmop.settings.checks import require
from jaxmop.topology.molecules import Series, as_dihedrals
from jaxmop.topology.topology import FixedDistances

Forces = Mapping[str, Sequence[Any]]  # by the names of their classes
# For each custom force: our term, its entries' name in OpenMM's methods, their atoms, its variable.
_CUSTOM: dict[str, tuple[Callable[..., Listed], str, int, str]] = {
    "CustomBondForce": (FormulaBonds, "Bond", 2, "r"),
    "CustomAngleForce": (FormulaAngles, "Angle", 3, "theta"),
    "CustomTorsionForce": (FormulaTorsions, "Torsion", 4, "theta"),
}
BONDED = (
    "HarmonicBondForce",
    "HarmonicAngleForce",
    "PeriodicTorsionForce",
    "RBTorsionForce",
    "CMAPTorsionForce",
    *_CUSTOM,
)


def plain(value: Any) -> Any:
    """Return a value without its unit. OpenMM's own units are ours."""
    if isinstance(value, openmm.unit.Quantity):
        return value.value_in_unit_system(openmm.unit.md_unit_system)
    return value


def table_of(force: Any, entry: str) -> Float[np.ndarray, "columns entries"]:
    """Return all the bonds of a force, or its other entries: first their atoms, then the rest."""
    read = getattr(force, f"get{entry}Parameters")
    rows = []
    for number in range(getattr(force, f"getNum{entry}s")()):
        values = map(plain, read(number))
        rows.append([x for value in values for x in (value if type(value) is tuple else [value])])
    return np.array(rows, float).T


def _tables(
    forces: Sequence[Any], entry: str, atoms: int
) -> Iterator[tuple[Int[np.ndarray, "atoms entries"], Float[np.ndarray, "numbers entries"]]]:
    """Yield the atoms and the numbers of all these forces together, if they have any."""
    if tables := [table for force in forces if (table := table_of(force, entry)).size]:
        table = np.hstack(tables)
        yield table[:atoms].astype(int), table[atoms:]


def global_values(force: Any, current: Mapping[str, float]) -> dict[str, float]:
    """Return a force's global parameters, with their `current` values where those are known."""
    numbers = range(force.getNumGlobalParameters())
    defaults = {
        force.getGlobalParameterName(k): force.getGlobalParameterDefaultValue(k) for k in numbers
    }
    return {name: current.get(name, default) for name, default in defaults.items()}


def checked_formula(force: Any, text: str, known: set[str]) -> Formula:
    formula = Formula(text)
    unknown = ", ".join(sorted(formula.free_names() - known))
    require(not unknown, f"{type(force).__name__} uses {unknown}, which jaxmop does not know")
    return formula


def _custom_terms(forces: Forces, current: Mapping[str, float]) -> Iterator[Listed]:
    for name, (kind, entry, size, variable) in _CUSTOM.items():
        for force in forces.get(name, ()):
            for atoms, numbers in _tables([force], entry, size):
                acts = atoms[0] != atoms[1]  # an atom's bond with itself only adds an energy
                names = map(getattr(force, f"getPer{entry}ParameterName"), range(len(numbers)))
                parameters = dict(zip(names, numbers[:, acts], strict=True))
                parameters |= global_values(force, current)
                formula = checked_formula(force, force.getEnergyFunction(), {variable, *parameters})
                yield kind(atoms[:, acts], parameters, formula)


def _correction_maps(force: Any) -> Iterator[Listed]:
    maps = [force.getMapParameters(number) for number in range(force.getNumMaps())]
    for table, _ in _tables([force], "Torsion", 9):
        kinds, first, second = table[0], table[1:5], table[5:]
        require(
            (first[1:] == second[:3]).all() and len({size for size, _ in maps}) == 1,
            "jaxmop knows a CMAPTorsionForce only with consecutive dihedrals and maps of one size",
        )
        energies = np.array([np.reshape(plain(values), (size, size)).T for size, values in maps])
        atoms = np.vstack([first, second[3]])
        yield CorrectionMaps(atoms, kinds.astype(np.int32), Maps.of(energies, 0.0))


def bonded_terms(forces: Forces, current: Mapping[str, float]) -> list[Listed]:
    """Return the terms of all forces in `BONDED`. `current` has the global parameters' values."""
    terms: list[Listed] = []
    for atoms, (length, stiffness) in _tables(forces.get("HarmonicBondForce", ()), "Bond", 2):
        terms.append(Bonds(atoms, stiffness, length, name="harmonic"))
    for atoms, (angle, stiffness) in _tables(forces.get("HarmonicAngleForce", ()), "Angle", 3):
        terms.append(Angles(atoms, stiffness, angle, name="harmonic"))
    series = []
    for atoms, (order, phase, k) in _tables(forces.get("PeriodicTorsionForce", ()), "Torsion", 4):
        series.append(Series.periodic(atoms, k, order, phase))
    for atoms, numbers in _tables(forces.get("RBTorsionForce", ()), "Torsion", 4):
        series.append(Series.ryckaert_bellemans(atoms, numbers))
    terms += as_dihedrals(series)
    for force in forces.get("CMAPTorsionForce", ()):
        terms += _correction_maps(force)
    return [*terms, *_custom_terms(forces, current)]


def constraints(system: Any) -> FixedDistances | None:
    for pairs, (lengths,) in _tables([system], "Constraint", 2):
        return FixedDistances(pairs, lengths)
    return None


def _rule_of(site: Any) -> tuple[Rule, list[float]]:
    if isinstance(site, openmm.TwoParticleAverageSite | openmm.ThreeParticleAverageSite):
        return "average", [plain(site.getWeight(k)) for k in range(site.getNumParticles())]
    if isinstance(site, openmm.OutOfPlaneSite):
        weights = site.getWeight12(), site.getWeight13(), site.getWeightCross()
        return "out of plane", list(map(plain, weights))
    if isinstance(site, openmm.LocalCoordinatesSite):
        parts = site.getLocalPosition(), site.getOriginWeights(), site.getXWeights()
        numbers = [x for part in (*parts, site.getYWeights()) for x in plain(part)]
        return "local", numbers
    raise InputError(f"The system has a {type(site).__name__}, which jaxmop does not know")


def virtual_sites(system: Any) -> list[Construction]:
    """Return the sites by their rules. Those that are built on others come later."""
    numbers = filter(system.isVirtualSite, range(system.getNumParticles()))
    sites = {number: system.getVirtualSite(number) for number in numbers}

    def parents_of(number: int) -> list[int]:
        return [sites[number].getParticle(k) for k in range(sites[number].getNumParticles())]

    def depth(number: int) -> int:
        return 1 + max(map(depth, parents_of(number))) if number in sites else 0

    groups = defaultdict(list)
    for number, site in sites.items():
        rule, values = _rule_of(site)
        parents = parents_of(number)
        if rule == "average":
            require(math.isclose(sum(values), 1, abs_tol=1e-5), "A site's weights must add up to 1")
        groups[depth(number), rule, len(parents)].append([number, *parents, *values])
    constructions = []
    for (_, rule, count), rows in sorted(groups.items()):
        table = np.transpose(rows)
        constructions.append(Construction(table[: count + 1].astype(int), table[count + 1 :], rule))
    return constructions
