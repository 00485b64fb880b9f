"""Flags for all that can go wrong on the device. The host reads them once a chunk."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxmop.arrays import INT, Scalar
from jaxmop.engines.native.md.system import State, System
from jaxmop.forces.mesh import Mesh
from jaxmop.space.layout import Layout


class Status(IntEnum):
    OK = 0
    OVERFLOW = 1  # a list is full: grow it and replay
    BLOWN_UP = 2
    ESCAPED = 3  # a fluid atom has passed through a wall
    TOO_TALL = 5  # the charges span more of an open z than the mesh allows
    STALE = 4  # a list was used for too long: build more often and replay


class Health(NamedTuple):
    """The first trouble that a chunk has met, and how much room its lists have needed."""

    status: Int[Array, ""]  # a `Status`
    step: Int[Array, ""]  # at which the trouble was met
    need: Int[Array, "2 lists"]  # the largest list sizes so far, as in `Layout.capacity`
    checks: Int[Array, ""]  # how often `check` was called
    # Only an accelerator's plan fills these in.
    strain: Scalar  # the largest `neighbours.travel` over its allowance
    longest: Float[Array, "2"]  # flight and segment, in nm

    @classmethod
    def fresh(cls, layout: Layout) -> "Health":
        zeros = jnp.zeros(3, jnp.float32)
        return cls(
            INT(Status.OK), INT(0), jnp.zeros_like(layout.capacity), INT(0), zeros[0], zeros[1:]
        )

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == int(Status.OK)

    def check(
        self, system: System, layout: Layout, state: State, need: Int[Array, "2 lists"]
    ) -> "Health":
        """Record the first trouble of this state, or of lists that `need` these sizes.

        This is called at each list build. A runaway atom brings one about within a step.
        """
        conditions = [
            _blown_up(system, state),
            _escaped(system, state),
            _too_tall(system, state),
            (need > layout.capacity).any(),
        ]
        codes = [
            INT(Status.BLOWN_UP),
            INT(Status.ESCAPED),
            INT(Status.TOO_TALL),
            INT(Status.OVERFLOW),
        ]
        return Health(
            jnp.where(self.ok, jnp.select(conditions, codes, INT(Status.OK)), self.status),
            jnp.where(self.ok, state.step, self.step),
            jnp.where(self.ok, jnp.maximum(self.need, need), self.need),
            self.checks + 1,
            self.strain,
            self.longest,
        )

    def including(self, other: "Health") -> "Health":
        """Record the trouble and the needs of other steps too, such as those of a branch."""
        return self._replace(
            status=jnp.where(self.ok, other.status, self.status),
            step=jnp.where(self.ok, other.step, self.step),
            need=jnp.where(self.ok, jnp.maximum(self.need, other.need), self.need),
        )

    def needing(self, layout: Layout, need: Int[Array, "2 lists"]) -> "Health":
        """Record the room that lists have needed since their build, after their last step."""
        is_full = self.ok & (need > layout.capacity).any()
        return self._replace(
            status=jnp.where(is_full, INT(Status.OVERFLOW), self.status),
            need=jnp.where(self.ok, jnp.maximum(self.need, need), self.need),
        )

    def strained(self, strain: Scalar) -> "Health":
        """Record how much of its skin a list has used, after its last step.

        A stale list may cause a blow-up, so this comes before the next `check`.
        """
        return self._replace(
            status=jnp.where(self.ok & ~(strain < 1), INT(Status.STALE), self.status),
            strain=jnp.maximum(self.strain, strain.astype(jnp.float32)),
        )


def _blown_up(system: System, state: State) -> Bool[Array, ""]:
    """Return whether an atom moves a quarter of a cutoff, or half the box, in a step."""
    limits = [interaction.potential.cutoff / 4 for interaction in system.interactions]
    limit = jnp.array([*limits, min(system.box.length) / 2]).min() / system.timestep
    sane = (jnp.abs(state.velocity) < limit).all() & jnp.isfinite(state.position).all()
    if state.walls is not None:
        sane &= (jnp.abs(state.walls.velocity) < limit).all()
    if state.solids is not None:
        sane &= (jnp.abs(state.solids.velocity) < limit).all()
    return ~sane


def _escaped(system: System, state: State) -> Bool[Array, ""]:
    """Return whether a fluid atom has passed a wall's outermost layer."""
    if system.walls is None or state.walls is None:
        return jnp.array(False)
    wall = system.walls.coordinates(state.walls)[0][2]
    return (state.position[2].min() < wall.min()) | (state.position[2].max() > wall.max())


def _too_tall(system: System, state: State) -> Bool[Array, ""]:
    """Return whether the fluid spans more of an open z than the mesh allows."""
    heights = [term.height for term in system.terms if isinstance(term, Mesh) and term.height]
    if not heights:
        return jnp.array(False)
    return jnp.ptp(state.position[2]) > heights[0]
