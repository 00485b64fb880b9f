"""Energies of the neighbour graph, as a user would write them, and LAMMPS's own forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
from helpers import ARGON, EPSILON, SIGMA, changed

CUTOFF = 0.75


def onto(graph, ends, values):
    return jax.ops.segment_sum(values, ends, graph.species.size)


def lennard_jones(graph, epsilon=EPSILON):
    """The smoothed form of `helpers.ARGON`, half of each pair for the receiver."""
    square, s = (graph.vectors**2).sum(1), (SIGMA / CUTOFF) ** 6
    sixth = (SIGMA**2 / square) ** 3
    each = sixth**2 - sixth + (6 * s - 3) * s * square / CUTOFF**2 + (4 - 7 * s) * s
    return onto(graph, graph.receivers, jnp.where(graph.live, 2 * epsilon * each, 0))


class TwoHops(eqx.Module):
    layers: list

    def __init__(self, seed=0):
        keys = jax.random.split(jax.random.key(seed), 3)
        sizes = [(5, 4), (5, 4), (4, "scalar")]
        self.layers = [
            eqx.nn.MLP(a, b, 6, 1, jnp.tanh, key=k) for (a, b), k in zip(sizes, keys, strict=True)
        ]

    def __call__(self, graph):
        r = jnp.linalg.norm(graph.vectors, axis=1, keepdims=True)
        fade = graph.live[:, None] * (1 - (r / CUTOFF) ** 2) ** 3
        state = jnp.ones((graph.species.size, 4), r.dtype)
        for layer in self.layers[:2]:
            messages = fade * jax.vmap(layer)(jnp.hstack([state[graph.senders], 8 * r - 4]))
            state = jnp.tanh(3 * onto(graph, graph.receivers, messages))
        return jax.vmap(self.layers[2])(state)


def network(graph, net):
    return 30 * net(graph)


def custom(document=ARGON, **entry):
    term = {"name": "net", "potential": "custom", "cutoff": f"{CUTOFF} nm"}
    return changed(document, many_body=[term | entry])
