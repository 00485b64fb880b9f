"""Bonds, angles, torsions and pair potentials whose energy is a `Formula`."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmop.arrays import INT, AnyArray, materialize, take
from jaxmop.forces.angles import Bend
from jaxmop.forces.bonds import Central
from jaxmop.forces.dihedrals import Torsion
from jaxmop.forces.formula import Formula
from jaxmop.forces.listed import Entries, Parameter
from jaxmop.forces.potentials import Law, Potential


def _selected(parameters: dict[str, Parameter], entries: Entries) -> dict[str, Array]:
    return {name: entries.select(values) for name, values in parameters.items()}


class FormulaBonds(Central):
    """The energy is a formula in the length `r`."""

    parameters: dict[str, Parameter]
    formula: Formula = eqx.field(static=True)

    def law(self, entries: Entries, r2: Array) -> tuple[Array, Array]:
        r = jnp.sqrt(r2)
        energy, slope = self.formula.with_slope("r", r, _selected(self.parameters, entries))
        return energy, -slope / r


class FormulaAngles(Bend):
    """The energy is a formula in the angle `theta`."""

    parameters: dict[str, Parameter]
    formula: Formula = eqx.field(static=True)

    def law(self, entries: Entries, theta: Array) -> tuple[Array, Array]:
        return self.formula.with_slope("theta", theta, _selected(self.parameters, entries))


class FormulaTorsions(Torsion):
    """The energy is a formula in the dihedral angle `theta`, which runs from −π to π."""

    parameters: dict[str, Parameter]
    formula: Formula = eqx.field(static=True)

    def law(self, entries: Entries, phi: Array) -> tuple[Array, Array]:
        return self.formula.with_slope("theta", phi, _selected(self.parameters, entries))


def _look_up(table: Float[Array, "..."], *places: Array) -> Array:
    """Return a table's entries at the whole numbers that are nearest to these places."""
    index = INT(0)
    for size, place in zip(table.shape, places, strict=True):
        index = index * size + jnp.clip(jnp.round(place).astype(INT), 0, size - 1)
    return take(table.ravel(), index)


class FormulaPairs(Potential):
    """The energy is a formula in the distance `r`.

    What it knows of the two atoms has a 1 or a 2 after its name. A table is called as a function.
    """

    of_atoms: dict[str, Float[AnyArray, " atoms"]]
    constants: dict[str, Float[AnyArray, ""]]
    tables: dict[str, Float[AnyArray, "..."]]
    cutoff: Float[AnyArray, ""]
    formula: Formula = eqx.field(static=True)

    def between(self, i: Array, j: Array, charges: Array | None) -> Law:
        def evaluate(r2: Array) -> tuple[Array, Array]:
            cast = partial(jnp.asarray, dtype=r2.dtype)
            values: dict[str, object] = {name: cast(x) for name, x in self.constants.items()}
            values |= {name: partial(_look_up, cast(x)) for name, x in self.tables.items()}
            for name, x in self.of_atoms.items():
                values[f"{name}1"] = materialize(take(cast(x), i))
                values[f"{name}2"] = materialize(take(cast(x), j))
            is_inside = r2 < cast(self.cutoff**2)
            r = jnp.sqrt(r2)
            energy, slope = self.formula.with_slope("r", r, values)
            return jnp.where(is_inside, energy, 0), jnp.where(is_inside, -slope / r, 0)

        return Law(lambda r2: evaluate(r2)[0], lambda r2: evaluate(r2)[1])
