"""Between points and a periodic mesh, by cardinal B-splines."""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxmop.arrays import INT, add_at, iota, materialize, take

_RUN = 8  # nodes along z that a CPU adds at once
_BATCH = 256  # points whose windows fit in its cache
_WINDOWS = (1, 2, 3), (), (0, 1, 2)


@partial(jax.jit, static_argnums=1)
def _splines(fraction: Array, order: int) -> tuple[Array, Array]:
    """Return the cardinal B-spline's weights at `order` nodes, and their slopes."""
    zero = jnp.zeros_like(fraction)
    weights = lower = [zero + 1]
    for n in range(1, order):
        lower = [zero, *weights, zero]
        weights = [
            ((fraction + (n - k)) * lower[k] + (k + 1 - fraction) * lower[k + 1]) * (1 / n)
            for k in range(n + 1)
        ]
    slopes = [lower[k] - lower[k + 1] for k in range(order)]
    return materialize(jnp.stack(weights)), materialize(jnp.stack(slopes))


class Stencil(eqx.Module):
    """The nodes around some points, and their weights.

    An accelerator visits nodes one by one. A CPU takes each point's window of a padded mesh.
    A program may use a stencil many times. Its methods are under `jit`, to be traced only once.
    """

    corner: Int[Array, "3 points"]  # the first node
    weights: Float[Array, "3 order points"]
    slopes: Float[Array, "3 order points"]
    shape: tuple[int, ...] = eqx.field(static=True)
    accelerator: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        place: Float[Array, "3 points"],
        shape: tuple[int, ...],
        order: int,
        dtype: jnp.dtype,
        accelerator: bool,
    ) -> "Stencil":
        """Return the stencil of points whose `place` is in spacings from node zero."""
        scaled = place + (1 - order / 2)
        whole = jnp.floor(scaled)
        weights, slopes = _splines(materialize((scaled - whole).astype(dtype)), order)
        corner = jnp.stack([whole[k].astype(INT) % size for k, size in enumerate(shape)])
        return cls(
            materialize(corner), weights.swapaxes(0, 1), slopes.swapaxes(0, 1), shape, accelerator
        )

    @property
    def _order(self) -> int:
        return self.weights.shape[1]

    @property
    def _window(self) -> tuple[int, ...]:
        return self._order, self._order, _RUN

    def _nodes(self) -> Int[Array, "order order order points"]:
        """Return each point's nodes, as indices into the flattened mesh."""
        x, y, z = (
            (self.corner[k] + iota(self._order)[:, None]) % n for k, n in enumerate(self.shape)
        )
        return (x[:, None, None] * self.shape[1] + y[:, None]) * self.shape[2] + z

    def _batches(self, *tables: Array) -> tuple[Array, ...]:
        """Return corners `[batches, points, 3]`, then each table `[batches, 3, points, run]`."""
        spare = -self.corner.shape[1] % _BATCH
        corner = jnp.pad(self.corner, ((0, 0), (0, spare))).T.reshape(-1, _BATCH, 3)
        padded = (jnp.pad(t, ((0, 0), (0, _RUN - self._order), (0, spare))) for t in tables)
        return corner, *(t.reshape(3, _RUN, -1, _BATCH).transpose(2, 0, 3, 1) for t in padded)

    @jax.jit
    def spread(self, values: Float[Array, " points"]) -> Float[Array, "x y z"]:
        """Return the mesh onto which the points have spread their values."""
        order = self._order
        weights = self.weights.at[2].multiply(values)
        if self.accelerator:
            each = weights[0][:, None, None] * weights[1][:, None] * weights[2]
            flat = add_at(jnp.zeros(math.prod(self.shape), each.dtype), self._nodes(), each)
            return flat.reshape(self.shape)

        def add(mesh: Array, batch: tuple[Array, ...]) -> tuple[Array, None]:
            corner, (x, y, z) = batch
            rows = materialize(y[:, :order, None] * z[:, None]).reshape(_BATCH, 1, -1)
            each = (x[:, :order, None] * rows).reshape(_BATCH, *self._window)
            numbers = lax.ScatterDimensionNumbers(*_WINDOWS)
            return lax.scatter_add(mesh, corner, each, numbers, mode="promise_in_bounds"), None

        room = [n + w - 1 for n, w in zip(self.shape, self._window, strict=True)]
        mesh, _ = lax.scan(add, jnp.zeros(room, weights.dtype), self._batches(weights))
        for k, n in enumerate(self.shape):
            inside, beyond = jnp.split(mesh, [n], k)
            pads = [(0, (n - beyond.shape[k]) * (m == k)) for m in range(3)]
            mesh = materialize(inside + jnp.pad(beyond, pads))
        return mesh

    @jax.jit
    def gather(self, mesh: Float[Array, "x y z"]) -> Float[Array, "4 points"]:
        """Return at each point the mesh's slopes per spacing along x, y and z, and its value."""
        order = self._order
        if self.accelerator:
            values = take(mesh.ravel(), self._nodes())
            x, y, z = (
                jnp.stack([(self.slopes if n == k else self.weights)[k] for n in range(4)])
                for k in range(3)
            )
            weighted = values * x[:, :, None, None] * y[:, None, :, None] * z[:, None, None]
            return weighted.sum((1, 2, 3))
        padded = materialize(jnp.pad(mesh, [(0, w - 1) for w in self._window], mode="wrap"))

        def along(values: Array, weights: Array) -> Array:
            spare = (slice(None), *(None,) * (values.ndim - 2))
            return materialize(sum(values[:, n] * weights[:, n][spare] for n in range(order)))  # type: ignore[arg-type]

        def window(corner: Array) -> Array:
            return lax.dynamic_slice(padded, corner, self._window, allow_negative_indices=False)

        def read(batch: tuple[Array, ...]) -> Array:
            corner, (x, y, z), (dx, dy, dz) = batch
            values = materialize(jax.vmap(window)(corner))
            level = along(values, x)
            tilted = along(values, dx)
            flat = along(level, y)
            rows = (along(tilted, y), z), (along(level, dy), z), (flat, dz), (flat, z)
            return jnp.stack([along(*row) for row in rows])

        batches = lax.map(read, self._batches(self.weights, self.slopes))
        return batches.swapaxes(0, 1).reshape(4, -1)[:, : self.corner.shape[1]]  # type: ignore[no-any-return]
