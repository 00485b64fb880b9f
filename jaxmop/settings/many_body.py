"""From `[[many_body]]` to its terms, with a trial of each user's function."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmop.errors import InputError
from jaxmop.forces.embedded import Embedded, EmbeddedAtoms
from jaxmop.forces.graph import WHOLE, Function, Network, Tree
from jaxmop.forces.interpolation import Cubics
from jaxmop.forces.many_body import Centred, ManyBody
from jaxmop.forces.three_body import StillingerWeber, Tersoff
from jaxmop.settings import potential_files, schema, trees
from jaxmop.settings.checks import nearest, require
from jaxmop.settings.schema import Settings
from jaxmop.settings.table_files import whole_text
from jaxmop.settings.unit_styles import scale_of
from jaxmop.space.points import Species, spanning
from jaxmop.space.precision import state_dtype


def _overridden(
    entry: schema.ManyBody, values: dict[str, np.ndarray], dtype: Any
) -> dict[str, Any]:
    for key, value in entry.parameters.items():
        name = f"many_body.{entry.name}.parameters.{key}"
        require(key in values, f"{name}: unknown. {nearest(key, values)}")
        require(isinstance(value, float), f"{name}: expected a plain number")
        values = values | {key: np.full_like(values[key], value)}
    return {key: np.asarray(value, dtype) for key, value in values.items()}


def _three_body(settings: Settings, entry: schema.ManyBody, elements: list[str]) -> Any:
    source, dtype = entry.file or "mW", state_dtype(settings.precision)
    text = whole_text(Path(source)) if entry.file else potential_files.MW
    form = "tersoff" if entry.potential == "tersoff" else "stillinger-weber"
    scale = potential_files.units_of(
        text, source, scale_of(settings) if settings.lammps_units else None
    )
    values = potential_files.three_body(form, text, source, elements, scale)
    if form == "tersoff":
        require(np.isin(values["m"], (1, 3)).all(), f"{source}: m must be 1 or 3")
        values["D"], values["n"] = (np.maximum(values[key], 1e-12) for key in "Dn")
        values["d"] = np.where(values["d"] == 0, 1e-9, values["d"])
        return Tersoff(_overridden(entry, values, dtype))
    tol, is_idle = np.minimum(values.pop("tol"), 0.01), values["a"] * values["sigma"] == 0
    values |= {key: np.where(is_idle, 0.01, values[key]) for key in ("a", "sigma")}
    shorter = np.minimum(values["gamma"], 1) / (values["a"] * np.log(np.where(tol > 0, tol, 0.5)))
    return StillingerWeber(
        _overridden(entry, values, dtype), np.where(tol > 0, 1 + shorter, 1).astype(dtype)
    )


def _embedded(
    settings: Settings, entry: schema.ManyBody, elements: list[str], kinds: np.ndarray
) -> EmbeddedAtoms:
    distinct = list(dict.fromkeys(elements))
    read, count = potential_files.embedding(Path(entry.file or ""), distinct), len(distinct)
    dtype = state_dtype(settings.precision)
    own = np.array([*map(distinct.index, elements), -1], np.int32)[kinds]
    taking_part = np.flatnonzero(kinds >= 0)
    law = EmbeddedAtoms(
        _overridden(entry, {"scale": np.ones(())}, dtype),
        np.asarray(read.cutoff, dtype),
        Cubics.of(read.energy, read.density_step),
        Cubics.of(read.density.reshape(count**2, -1), read.step),
        Cubics.of(read.pairs.reshape(count**2, -1), read.step),
        own,
        count,
        bool(np.ptp(taking_part) + 1 == taking_part.size),
    )
    return law if settings.precision == "double" else law.in_single_precision()


def _function(
    settings: Settings, entry: schema.ManyBody, potentials: Mapping[str, Any]
) -> Function:
    dtype = state_dtype(settings.precision)

    def leaf(key: str, value: Any) -> Any:
        if not isinstance(value, trees.Held):
            return np.asarray(value, dtype)
        name = f"many_body.{entry.name}.parameters.{key}".removesuffix(".")
        return Tree.of(trees.value_of(value, potentials, name), dtype)

    given = entry.parameters if isinstance(entry.parameters, dict) else {WHOLE: entry.parameters}
    parameters = {key: leaf(key, value) for key, value in given.items()}
    return Function(
        parameters, np.asarray(entry.cutoff, dtype), trees.functions(potentials)[entry.name]
    )


def terms(
    settings: Settings, species: tuple[Species, ...], potentials: Mapping[str, Any]
) -> Iterator[ManyBody]:
    for entry in settings.many_body:
        names = settings.species_of(entry)
        if not (present := [s for s in species if s.name in names]):
            continue
        places = [names.index(s.name) if s.name in names else -1 for s in species]
        kinds = np.repeat(places, [s.atoms for s in species]).astype(np.int32)
        atoms, elements = spanning(present), list(entry.elements or names)
        elements = ["mW"] * len(names) if entry.potential == "mw" else elements
        where = atoms, atoms, f"{entry.name}\nmany", kinds
        term: ManyBody
        if entry.potential == "custom":
            term = Network(_function(settings, entry, potentials), *where)
        elif entry.potential == "eam":
            term = Embedded(_embedded(settings, entry, elements, kinds), *where)
        else:
            term = Centred(_three_body(settings, entry, elements), *where)
        yield term
        if present[0].fluid and not atoms.fluid:
            fluid = spanning([s for s in present if s.fluid])
            yield replace(term, first=fluid, second=fluid, name=f"{entry.name}\ntwin", is_twin=True)


@eqx.filter_jit
def _on_cluster(function: Function, species: Any, padding: int) -> tuple[Any, Any]:
    """The energies of a cluster of twelve atoms, and whether their slopes are finite."""
    rng, dtype = np.random.default_rng(0), function.cutoff.dtype
    points = 0.55 * np.indices((2, 2, 3)).reshape(3, -1).T + rng.uniform(-0.03, 0.03, (12, 3))
    i, j = np.nonzero(
        ~np.eye(12, dtype=bool) & (np.linalg.norm(points - points[:, None], axis=2) < 1)
    )
    lines = np.pad(points[j] - points[i], ((0, padding), (0, 0)), constant_values=1).astype(dtype)
    ends = [jnp.pad(jnp.asarray(end, jnp.int32), (0, padding)) for end in (i, j)]

    def total(given: tuple[Function, Any]) -> tuple[Any, Any]:
        energies = given[0](given[0].graph(given[1], ends[0], ends[1], species))
        if jnp.shape(energies) != (12,) or not eqx.is_inexact_array(energies):
            got = f"shape {energies.shape}" if eqx.is_array(energies) else type(energies).__name__
            raise InputError(
                "it must return one energy for each atom, as floats with the shape of "
                "graph.species. "
                f"For 12 atoms and {len(lines)} edges it returned {got}."
            )
        return energies.sum(), energies

    slopes, energies = eqx.filter_grad(total, has_aux=True)((function, lines * function.cutoff))
    return energies, jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(slopes)]).all()


def trial(term: Network) -> list[float]:
    """The energies of a small cluster, by which a resumed run recognises the function."""
    name, kinds = term.name.partition("\n")[0], np.unique(term.kinds[term.kinds >= 0])
    with jax.enable_x64(term.potential.cutoff.dtype == np.float64):
        try:
            (bare, is_smooth), (padded, stays_smooth) = jax.device_get(
                [_on_cluster(term.potential, np.resize(kinds, 12), n) for n in (0, 5)]
            )
        except InputError as error:
            raise InputError(f"many_body.{name}: {error}") from None
    if np.isfinite(bare).all():
        require(
            np.isfinite(padded).all() and (stays_smooth or not is_smooth),
            f"many_body.{name}: it gives NaN on padding, in its energies or their derivatives. "
            "Edges "
            "that are not graph.live are one cutoff long. Give those a safe length with jnp.where "
            "before a division or a root, and mask the result too.",
        )
        require(
            np.allclose(bare, padded, rtol=0, atol=1e-4 * abs(bare).max()),
            f"many_body.{name}: padding changes its energies. Leave out the edges that are not "
            "graph.live.",
        )
    return np.nan_to_num(bare).tolist()  # type: ignore[no-any-return]
