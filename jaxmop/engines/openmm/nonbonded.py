"""OpenMM's `NonbondedForce` and `CustomNonbondedForce`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import openmm
from jaxtyping import Float, Int

from jaxmop.engines.openmm.terms import Forces, checked_formula, global_values, plain, table_of
from jaxmop.forces.bonds import ListedPairs
from jaxmop.forces.coulomb import ReactionField
from jaxmop.forces.formula_terms import FormulaPairs
from jaxmop.forces.listed import Listed
from jaxmop.forces.typed_pairs import TypedLennardJones
from jaxmop.settings.checks import require
from jaxmop.topology.topology import CutoffCoulomb, Ewald

NONBONDED = ("NonbondedForce", "CustomNonbondedForce")
_METHODS = ("NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME")
_DISCRETE = (openmm.Discrete1DFunction, openmm.Discrete2DFunction, openmm.Discrete3DFunction)


class Nonbonded(NamedTuple):
    charge: Float[np.ndarray, " atoms"]
    coulomb: Ewald | CutoffCoulomb | None
    pairs: list[TypedLennardJones | FormulaPairs]
    excluded: Int[np.ndarray, "2 pairs"]
    exceptions: list[Listed]


def _method(force: Any) -> str:
    method = _METHODS[force.getNonbondedMethod()]
    require(
        method in ("CutoffPeriodic", "Ewald", "PME"),
        f"{type(force).__name__} has the method {method}. jaxmop knows CutoffPeriodic, Ewald and "
        "PME, since a stress needs a periodic box and the mesh has only charges.",
    )
    return method


def _coulomb(force: Any) -> Ewald | CutoffCoulomb:
    cutoff = plain(force.getCutoffDistance())
    method = _method(force)
    if method == "CutoffPeriodic":
        return CutoffCoulomb(cutoff, ReactionField(force.getReactionFieldDielectric(), cutoff))
    stated = plain(force.getPMEParameters()[0]) if method == "PME" else 0
    alpha = stated or math.sqrt(-math.log(2 * force.getEwaldErrorTolerance())) / cutoff
    return Ewald(cutoff, alpha=alpha)


def _coefficients(sigma: np.ndarray, epsilon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return 4 * epsilon * sigma**6, 4 * epsilon * sigma**12


def _lennard_jones(force: Any, sigma: np.ndarray, epsilon: np.ndarray) -> TypedLennardJones:
    """Return the law, with its types in the order of rising σ and ε."""
    (sigmas, epsilons), types = np.unique([sigma * (epsilon != 0), epsilon], False, True, axis=1)
    mixed = np.add.outer(sigmas, sigmas) / 2, np.sqrt(np.outer(epsilons, epsilons))
    numbers = *_coefficients(*mixed), types.ravel(), plain(force.getCutoffDistance())
    if force.getUseSwitchingFunction():
        return TypedLennardJones(*numbers, plain(force.getSwitchingDistance()), "potential-switch")
    return TypedLennardJones(*numbers)


def _energy_text(force: Any) -> str:
    """Return a custom force's formula, with any switching function in it."""
    energy, _, definitions = force.getEnergyFunction().partition(";")
    if not force.getUseSwitchingFunction():
        return f"{energy};{definitions}"
    start = plain(force.getSwitchingDistance())
    width = plain(force.getCutoffDistance()) - start
    t = f"(max(r - {start!r}, 0)/{width!r})"
    return f"({energy})*(1 - 10*{t}^3 + 15*{t}^4 - 6*{t}^5);{definitions}"


def _formula_pairs(force: Any, current: Mapping[str, float]) -> FormulaPairs:
    _method(force)
    require(
        not force.getNumInteractionGroups(),
        "CustomNonbondedForce has interaction groups, which jaxmop does not know",
    )
    columns = table_of(force, "Particle")
    names = map(force.getPerParticleParameterName, range(len(columns)))
    of_atoms = dict(zip(names, columns, strict=True))
    tables = {}
    for number in range(force.getNumTabulatedFunctions()):
        function = force.getTabulatedFunction(number)
        require(
            isinstance(function, _DISCRETE),
            f"CustomNonbondedForce has a {type(function).__name__}, which jaxmop does not know",
        )
        stored = function.getFunctionParameters()
        *shape, values = (-1, stored) if isinstance(function, _DISCRETE[0]) else stored
        tables[force.getTabulatedFunctionName(number)] = np.reshape(values, shape, order="F")
    constants = global_values(force, current)
    known = {"r", *constants, *tables, *(f"{name}{k}" for name in of_atoms for k in (1, 2))}
    formula = checked_formula(force, _energy_text(force), known)
    return FormulaPairs(of_atoms, constants, tables, plain(force.getCutoffDistance()), formula)


def _distinct(pairs: np.ndarray) -> Int[np.ndarray, "2 pairs"]:
    return np.unique(np.sort(pairs.reshape(2, -1).astype(int), axis=0), axis=1)


def nonbonded(forces: Forces, atoms: int, current: Mapping[str, float]) -> Nonbonded:
    """Return all forces in `NONBONDED`. `current` has the global parameters' values."""
    found = Nonbonded(np.zeros(atoms), None, [], np.zeros((2, 0), int), [])
    exclusions = []
    standard = forces.get("NonbondedForce", ())
    require(len(standard) < 2, "The system has several of NonbondedForce; jaxmop knows only one")
    for force in standard:
        require(
            not force.getNumParticleParameterOffsets() + force.getNumExceptionParameterOffsets(),
            "NonbondedForce has parameter offsets, which jaxmop does not know",
        )
        require(force.getIncludeDirectSpace(), "NonbondedForce leaves out its direct space")
        charge, sigma, epsilon = table_of(force, "Particle")
        found = found._replace(charge=charge, coulomb=_coulomb(force))
        found.pairs.append(_lennard_jones(force, sigma, epsilon))
        exceptions = table_of(force, "Exception").reshape(5, -1)
        exclusions.append(_distinct(exceptions[:2]))
        *ends, product, sigma, epsilon = exceptions[:, exceptions[[2, 4]].any(axis=0)]
        pairs = ListedPairs(np.array(ends, int), *_coefficients(sigma, epsilon), product)
        found.exceptions.append(pairs)
    for force in forces.get("CustomNonbondedForce", ()):
        found.pairs.append(_formula_pairs(force, current))
        listed = [force.getExclusionParticles(k) for k in range(force.getNumExclusions())]
        exclusions.append(_distinct(np.transpose(listed)))
    require(
        all(np.array_equal(each, exclusions[0]) for each in exclusions),
        "The system's nonbonded forces exclude different pairs, which jaxmop does not know",
    )
    return found._replace(excluded=exclusions[0]) if exclusions else found
