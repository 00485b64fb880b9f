"""Building the neighbour lists within a compiled loop, and keeping them valid."""

import jax
import numpy as np
from equinox.internal import unvmap_all
from jax import lax

from jaxmop.engines.native.md.health import Health
from jaxmop.engines.native.md.system import State, System
from jaxmop.forces.configuration import Configuration
from jaxmop.space import neighbours
from jaxmop.space.layout import Layout
from jaxmop.space.neighbours import Neighbours
from jaxmop.space.precision import number_format


def rebuild(
    layout: Layout, system: System, state: State, health: Health
) -> tuple[Neighbours, Health]:
    """Build the neighbour lists, and check the state and that the lists fit."""
    with jax.named_scope("list_build"):
        lists = neighbours.build(system, layout, system.coordinates(state))
        return lists, health.check(system, layout, state, lists.need)


def blank_lists(layout: Layout, system: System, state: State) -> Neighbours:
    """Return lists of the right shapes that have not been built. Their `need` is negative."""

    def build(system: System, state: State) -> Neighbours:
        return neighbours.build(system, layout, system.coordinates(state))

    with number_format(system.precision):
        shapes = jax.eval_shape(build, system, state)
    zeros = jax.tree.map(lambda each: np.broadcast_to(np.zeros((), each.dtype), each.shape), shapes)
    blank: Neighbours = zeros._replace(need=zeros.need - 1)
    return blank


def with_valid_lists(
    layout: Layout, system: System, state: State, lists: Neighbours, health: Health
) -> tuple[Configuration, Health]:
    """Return the state's configuration, with these lists if they still hold every pair."""
    coordinates = system.coordinates(state)
    lists, fixed_system, fixed_state = lax.stop_gradient((lists, system, state))
    moved = neighbours.displacement(system, lists, coordinates)
    is_whole = ((lists.need >= 0) & (lists.need <= layout.capacity)).all()
    lists, health = lax.cond(
        unvmap_all(is_whole & neighbours.is_fresh(system, layout, lists, moved)),
        lambda: (lists, health),
        lambda: rebuild(layout, fixed_system, fixed_state, health),
    )
    return Configuration.of(system, lists, coordinates), health
