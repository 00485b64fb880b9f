"""The Langevin thermostat, in the leapfrog form of Brünger, Brooks and Karplus."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmop.constants import BOLTZMANN


def noise(key: Array, step: Array, stream: int, atoms: int, dtype: jnp.dtype) -> Array:
    """Normal deviates `[3, atoms]` that depend only on the seed, the step and the atom."""
    stream_key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), stream)
    return jax.random.normal(jax.random.fold_in(stream_key, step), (3, atoms), dtype)


class Langevin(eqx.Module):
    temperature: Array
    rate: Array

    def kick(
        self, velocity: Array, acceleration: Array, mass: Array, dt: Array, deviates: Array
    ) -> Array:
        """The next half-step velocity. Friction acts on the mean of the old and the new."""
        drag = self.rate * dt / 2
        spread = jnp.sqrt(4 * drag * BOLTZMANN / mass) * jnp.sqrt(self.temperature)
        return ((1 - drag) * velocity + dt * acceleration + spread * deviates) / (1 + drag)
