"""Gather, scatter and compaction in the forms that XLA compiles well."""

from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, UInt32

# An array that may be NumPy's or JAX's. The engine's are NumPy's on the host, between chunks.
AnyArray = Any
Scalar = Float[Array, ""]
Flag = Bool[Array, "..."] | bool  # a Python `True` leaves no trace in a compiled program
T = TypeVar("T")
INT = jnp.int32
_BYTE = 8  # bits
# For each value of a byte: the numbers of its set bits, and then -1.
_SET_BITS = np.array(
    [([k for k in range(_BYTE) if byte >> k & 1] + [-1] * _BYTE)[:_BYTE] for byte in range(256)],
    np.int32,
)
_COPIES = 8  # of a sum to which an accelerator's threads add at once
# The coefficients of arctan(t)/t as a polynomial in t², for t from 0 to 1.
_ARCTAN = (
    np.polynomial.Chebyshev.interpolate(lambda u: np.arctan(u**0.5) / u**0.5, 8, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def iota(size: int) -> Array:
    """Return the integers from 0 to `size - 1`."""
    return jnp.arange(size, dtype=INT)


def take(values: ArrayLike, index: Array) -> Array:
    """Return `values[index]`, for indices known to be in range."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(
    target: Array, index: ArrayLike | tuple[ArrayLike | slice, ...], values: ArrayLike
) -> Array:
    """Return `target` after `target[index] += values`, for indices known to be in range."""
    return target.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by_index(
    size: int, index: Int[Array, "rows slots"], values: Float[Array, "rows slots ..."]
) -> Float[Array, "size ..."]:
    """Return the sum of the `values` that have each index, as suits an accelerator.

    Threads that add to one address must queue. So consecutive rows add to different copies.
    """
    columns = values.shape[2:]
    copy = lax.rem(iota(len(index)), INT(_COPIES))
    zeros = jnp.zeros((_COPIES * size, *columns), values.dtype)
    copies = add_at(zeros, index + size * copy[:, None], values)
    # A plain sum of the copies joins the kernels that read it, where a reduction takes its own.
    return reduce(jnp.add, jnp.split(copies, _COPIES))


def _keep_on_cpu(values: Array) -> Array:
    # Some versions drop barriers on CPU before they fuse. None fuses a scatter, even one whose
    # places lie beyond the array, so that it changes nothing. Equal updates would take a kernel.
    beyond = np.array([values.shape, np.add(values.shape, 1)], np.int32)
    axes = tuple(range(values.ndim))
    numbers = lax.ScatterDimensionNumbers((), axes, axes)
    return lax.scatter(values, beyond, np.array([1, 0], values.dtype), numbers, mode="drop")


# The compiler picks the lowering for its own platform, so tracing need not know the device.
_materialize = Primitive("materialize")
_materialize.def_impl(lambda values: values)
_materialize.def_abstract_eval(lambda values: values)
ad.deflinear2(_materialize, lambda cotangent, _: [_materialize.bind(cotangent)])
batching.defvectorized(_materialize)
mlir.register_lowering(_materialize, lambda _, values: [values])
mlir.register_lowering(_materialize, mlir.lower_fun(_keep_on_cpu, multiple_results=False), "cpu")


def materialize(values: Array) -> Array:
    """Return `values` unchanged, but make a CPU compute them once and keep them in memory.

    Otherwise XLA fuses their computation into each of their readers, and so repeats it.
    """
    return _materialize.bind(values) if values.size else values


@jax.custom_jvp
def variation(value: Array) -> Array:
    """Return `value − stop_gradient(value)`. It is zero, so `value` itself is never computed."""
    return jnp.zeros_like(value)


@variation.defjvp
def _variation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return variation(*primals), tangents[0]


def as_records(vectors: Float[Array, "3 ..."]) -> Float[Array, "... 4"]:
    """Return the vectors as rows of x, y, z and a zero, which one instruction gathers or adds."""
    return jnp.stack([*vectors, jnp.zeros_like(vectors[0])], axis=-1)


def dot(subscripts: str, *operands: Array) -> Array:
    """Return `einsum` at full precision, which is not the default on GPU and TPU."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def arctan2(y: Array, x: Array) -> Array:
    """Return the angle of the point `(x, y)`.

    In single precision this is a polynomial, since XLA's own takes one number at a time on a CPU.
    """
    if y.dtype != jnp.float32:
        return jnp.arctan2(y, x)
    ratio = jnp.minimum(abs(x), abs(y)) / jnp.maximum(jnp.maximum(abs(x), abs(y)), 1e-30)
    total: Array | float = 0.0
    for coefficient in _ARCTAN[::-1]:
        total = total * ratio**2 + coefficient
    angle = jnp.where(abs(y) > abs(x), np.pi / 2 - total * ratio, total * ratio)
    return jnp.copysign(jnp.where(x < 0, np.pi - angle, angle), y)


def ceil_div(count: Array, size: int) -> Array:
    """Return `count / size`, rounded up. `count` must not be negative."""
    return lax.div(count + (size - 1), INT(size))


def _summed_in_turn(counts: Int[Array, " items"]) -> Int[Array, " items"]:
    def add(total: Array, count: Array) -> tuple[Array, Array]:
        return total + count, total + count

    return lax.scan(add, INT(0), counts)[1]


@jax.jit
def running_sum(counts: Int[Array, " items"]) -> Int[Array, " items"]:
    """Return the sum of the counts up to and including each item.

    On a CPU, XLA makes one kernel of a loop whose body touches only a few numbers. That compiles
    and runs faster than the tree of kernels that it makes of `cumsum`.
    """
    return lax.platform_dependent(counts.astype(INT), cpu=_summed_in_turn, default=lax.cumsum)  # type: ignore[no-any-return]


def starts_of(counts: Int[Array, " items"]) -> Int[Array, " items+1"]:
    """Return the sum of the counts before each item, and then the total."""
    return running_sum(jnp.pad(counts, (1, 0)))


class Expansion(NamedTuple):
    """Slots that have been dealt to items, a run of consecutive ones to each."""

    owner: Int[Array, " slots"]  # the item that has the slot
    rank: Int[Array, " slots"]  # the slot's number among those of its item
    live: Bool[Array, " slots"]  # false for the spare slots at the end
    starts: Int[Array, " items+1"]  # each item's first slot, and then the number of slots needed


def expand(counts: Array, size: int) -> Expansion:
    """Give item `k` `counts[k]` consecutive slots out of `size`; `starts[-1]` slots are needed."""
    starts = starts_of(counts)
    marks = add_at(jnp.zeros(size + 1, INT), jnp.minimum(starts[:-1], size), 1)
    owner = running_sum(marks[:size]) - 1
    return Expansion(owner, iota(size) - take(starts, owner), iota(size) < starts[-1], starts)


def pack_bits(mask: Bool[Array, "rows columns"]) -> UInt32[Array, " rows"]:
    """Return each row as a word whose bit `k` is column `k`. There are at most 32 columns."""
    bits = jnp.uint32(1) << jnp.arange(mask.shape[-1], dtype=jnp.uint32)
    return jnp.where(mask, bits, jnp.uint32(0)).sum(-1, dtype=jnp.uint32)


def count_bits(words: Array) -> Array:
    return lax.population_count(words).astype(INT)


def place_set_bits(
    words: UInt32[Array, " rows"],
    starts: Int[Array, " rows"],
    values: Int[Array, "rows columns"],
    size: int,
    fill: int,
    drop: bool = False,
) -> Int[Array, " size"]:
    """Write the values of row `k` whose bits are set to consecutive slots from `starts[k]`.

    Counting bits replaces a running sum over all candidates, which is slow on CPU. There
    the other values go to a spare slot, which needs no branch. An accelerator's threads would
    queue for that slot, so it should `drop` them.
    """
    bits = jnp.uint32(1) << jnp.arange(values.shape[-1], dtype=jnp.uint32)
    slot = starts[:, None] + count_bits(words[:, None] & (bits - 1))
    slot = jnp.where(words[:, None] & bits != 0, jnp.minimum(slot, size), size)
    if drop:
        return jnp.full(size, fill, INT).at[slot].set(values, mode="drop")
    spare = jnp.full(size + 1, fill, INT).at[materialize(slot)]
    return spare.set(values, mode="promise_in_bounds", wrap_negative_indices=False)[:size]


def compact(mask: Array, multiple: int) -> tuple[Array, Array]:
    """Return the flat indices of the true entries, zero-padded to a multiple, and their number.

    Eight entries make a byte, which looks up the places of its set bits and adds them at once.
    """
    bits = jnp.pad(mask.ravel(), (0, -mask.size % _BYTE)).reshape(_BYTE, -1).astype(INT)
    words = materialize(jnp.asarray(sum(row << k for k, row in enumerate(bits))))
    starts = starts_of(count_bits(words))
    places = take(_SET_BITS, words)
    indices = jnp.where(places < 0, 0, places * words.size + iota(words.size)[:, None])
    empty = jnp.zeros(mask.size + -mask.size % multiple + _BYTE, INT)
    windows = lax.ScatterDimensionNumbers((1,), (), (0,))
    index = lax.scatter_add(empty, starts[:-1, None], indices, windows, mode="promise_in_bounds")
    return index, starts[-1]


def stable_order(keys: Array, bound: int) -> Array:
    """Return the stable argsort of integer keys below `bound`.

    XLA's CPU sort is many times faster for one operand, so the index is packed into the key.
    """
    shift = max(keys.size - 1, 1).bit_length()
    for dtype in (INT, jax.dtypes.canonicalize_dtype(jnp.int64)):
        if bound << shift <= jnp.iinfo(dtype).max:
            packed = (keys.astype(dtype) << shift) | jnp.arange(keys.size, dtype=dtype)
            return (jnp.sort(packed, stable=False) & ((1 << shift) - 1)).astype(INT)
    return lax.sort_key_val(keys, iota(keys.size))[1]


def ranks(owner: np.ndarray) -> np.ndarray:
    """Return for each item how many before it have the same owner. This runs on the host."""
    order = np.argsort(owner, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(owner.size) - np.searchsorted(owner[order], owner[order])
    return rank


def tree_where(condition: Flag, new: T, old: T) -> T:
    """Return the tree `new` if `condition` holds, and otherwise `old`."""
    if condition is True:
        return new
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)  # type: ignore[no-any-return]


def pick(tree: T, index: Array) -> T:
    """Return the entries `index` along the last dimension of every array of a tree."""

    def pick_from(values: Array) -> Array:
        if values.ndim == 1:
            return take(values, index)
        return jnp.stack([take(row, index) for row in values])

    return jax.tree.map(pick_from, tree)
