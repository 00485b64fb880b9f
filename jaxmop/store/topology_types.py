"""How the topology of a system from another program is stored, since no settings describe it."""

from jaxmop.forces.angles import Angles
from jaxmop.forces.bonds import Bonds, ListedPairs
from jaxmop.forces.cmap import CorrectionMaps, Maps
from jaxmop.forces.coulomb import ReactionField
from jaxmop.forces.dihedrals import Dihedrals
from jaxmop.forces.formula import Formula
from jaxmop.forces.formula_terms import FormulaAngles, FormulaBonds, FormulaPairs, FormulaTorsions
from jaxmop.forces.sites import Sites
from jaxmop.forces.typed_pairs import TypedLennardJones
from jaxmop.store.encoding import StoredType, Types
from jaxmop.topology.topology import (
    CutoffCoulomb,
    Ewald,
    Exclusions,
    FixedDistances,
    PairLaw,
    Topology,
)

TOPOLOGY_TYPES: Types = {
    "Topology": StoredType(
        Topology, "box species masses charges pairs bonded exclusions constraints sites coulomb"
    ),
    "PairLaw": StoredType(PairLaw, "potential first second name"),
    "TypedLennardJones": StoredType(TypedLennardJones, "c6 c12 types cutoff switch ending"),
    "FormulaPairs": StoredType(FormulaPairs, "of_atoms constants tables cutoff formula"),
    "Formula": StoredType(Formula, "text"),
    "Exclusions": StoredType(Exclusions, "pairs pair_weight coulomb_weight"),
    "FixedDistances": StoredType(FixedDistances, "pairs lengths are_chains"),
    "Sites": StoredType(Sites, "atoms weight"),
    "Ewald": StoredType(Ewald, "cutoff accuracy height alpha"),
    "CutoffCoulomb": StoredType(CutoffCoulomb, "cutoff law is_damped"),
    "ReactionField": StoredType(ReactionField, "contrast cutoff"),
    "Bonds": StoredType(Bonds, "atoms stiffness length form name"),
    "ListedPairs": StoredType(ListedPairs, "atoms c6 c12 charge_product"),
    "Angles": StoredType(Angles, "atoms stiffness angle form name"),
    "Dihedrals": StoredType(Dihedrals, "atoms cosines sines name"),
    "CorrectionMaps": StoredType(CorrectionMaps, "atoms kinds maps"),
    "Maps": StoredType(Maps, "patches origin"),
    "FormulaBonds": StoredType(FormulaBonds, "atoms parameters formula"),
    "FormulaAngles": StoredType(FormulaAngles, "atoms parameters formula"),
    "FormulaTorsions": StoredType(FormulaTorsions, "atoms parameters formula"),
}
