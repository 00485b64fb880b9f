"""Fast derivatives of conservative forces.

The transpose that JAX derives from the pair kernel is full of reductions, which XLA runs several
times slower than the kernel. But the Jacobian of a conservative force is symmetric, so its
transpose is itself: reverse mode can run the forward-mode kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Force = Callable[[Any, Array], Array]


def _product(*operands: Array, force: Force, structure: Any) -> Array:
    """The Jacobian in position times a displacement, which is the last operand."""
    *leaves, position, displacement = operands
    at = partial(force, jax.tree.unflatten(structure, leaves))
    return jax.jvp(at, (position,), (displacement,))[1]  # type: ignore[no-any-return]


def _transposed(cotangent: Any, *operands: Any, **static: Any) -> list[Array | None]:
    product = _symmetric.bind(*operands[:-1], ad.instantiate_zeros(cotangent), **static)
    return [None] * (len(operands) - 1) + [product]


def _batched(_: Any, operands: Any, axes: Any, **static: Any) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _symmetric.bind(*operands, **static), None
    return jax.vmap(partial(_product, **static), tuple(axes))(*operands), 0


def _second_order(primals: Any, tangents: Any, **static: Any) -> Any:
    filled = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(partial(_product, **static), tuple(primals), filled)


_symmetric = Primitive("symmetric_jacobian_product")
_symmetric.def_impl(_product)
_symmetric.def_abstract_eval(lambda *operands, **_: operands[-1])
mlir.register_lowering(_symmetric, mlir.lower_fun(_product, multiple_results=False))
ad.primitive_transposes[_symmetric] = _transposed
ad.primitive_jvps[_symmetric] = _second_order
batching.fancy_primitive_batchers[_symmetric] = _batched


def conservative(force: Callable[[Any, Any, Array], Array]) -> Callable[[Any, Any, Array], Array]:
    """`force(tables, parameters, position)`, minus the gradient of an energy, with these
    derivatives. There are none with respect to `tables`."""
    wrapped = jax.custom_jvp(force)

    def joined(given: Any, position: Array) -> Array:
        return force(given[0], given[1], position)

    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (tables, parameters, position), (_, changes, displacement) = primals, tangents
        value = wrapped(*primals)
        change = jnp.zeros_like(value)
        if not isinstance(displacement, SymbolicZero):
            given, whole = jax.tree.flatten((tables, parameters))
            change = _symmetric.bind(*given, position, displacement, force=joined, structure=whole)
        leaves, structure = jax.tree.flatten(parameters)

        def varied(k: int, leaf: Array) -> Array:
            own = jax.tree.unflatten(structure, [*leaves[:k], leaf, *leaves[k + 1 :]])
            return force(tables, own, position)

        for k, (leaf, step) in enumerate(zip(leaves, jax.tree.leaves(changes), strict=True)):
            if isinstance(step, SymbolicZero) or not jnp.issubdtype(
                jnp.result_type(leaf), jnp.floating
            ):
                continue
            if jnp.ndim(leaf):
                change += jax.jvp(partial(varied, k), (leaf,), (step,))[1]
            else:  # one slope serves both directions
                _, slope = jax.jvp(partial(varied, k), (leaf,), (jnp.ones_like(leaf),))
                change += slope * step.astype(slope.dtype)
        return value, change

    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped
