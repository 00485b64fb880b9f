"""Compiling the functions that measure, each once."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import jax
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxmop.device import compiler_options
from jaxmop.runtime import programs

T = TypeVar("T")


class Runner(Protocol):
    """Calls a compiled function. The `known` arguments come first, and are compiled into it.

    If all the work that it will ever get `is_short`, it compiles sooner and runs more slowly.
    """

    def __call__(
        self, function: Callable[..., T], known: tuple[Any, ...], *others: Any, is_short: bool
    ) -> T: ...


@dataclass(frozen=True)
class _Recipe:
    """All that a program is made from."""

    function: Callable[..., Any]
    known: tuple[Any, ...]
    structure: PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    is_short: bool
    device: Any
    is_x64: bool

    @classmethod
    def of(
        cls, function: Callable[..., Any], known: tuple[Any, ...], others: Any, is_short: bool
    ) -> "_Recipe":
        leaves, structure = jax.tree.flatten(others)
        types = map(jax.typeof, leaves)
        shapes = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in types)
        device = jax.config.values["jax_default_device"] or jax.local_devices()[0]
        if isinstance(device, str):  # the name of a platform
            device = jax.local_devices(backend=device)[0]
        is_x64 = jax.config.values["jax_enable_x64"]
        return cls(function, known, structure, shapes, is_short, device, is_x64)

    def _lower(self) -> Lowered:
        def of_leaves(*leaves: jax.Array) -> Any:  # the structure of a module cannot be stored
            return self.function(*self.known, *jax.tree.unflatten(self.structure, leaves))

        of_leaves.__name__ = self.function.__name__
        options = compiler_options(is_short=self.is_short)
        return jax.jit(of_leaves, compiler_options=options).lower(*self.shapes)

    def order(self, compiler: programs.Compiler) -> programs.Ordered:
        name = self.function.__module__, self.function.__name__
        key = name, self.known, self.structure, self.shapes, self.is_short, self.device, self.is_x64
        return compiler.order(key, [self.device], self._lower)


@programs.held(most=128)
def _shelf(recipe: _Recipe) -> list[Compiled]:
    """Return where a recipe's program is kept, which is empty until that has been compiled."""
    return []


class _NotCompiledError(Exception):
    pass


def _compile_chain(chain: Callable[[Runner], object]) -> None:
    """Go through a chain with shapes in place of arrays, and compile what is missing."""
    orders: dict[_Recipe, programs.Ordered] = {}

    def order(
        function: Callable[..., Any], known: tuple[Any, ...], *others: Any, is_short: bool
    ) -> Any:
        recipe = _Recipe.of(function, known, others, is_short)
        if shelf := _shelf(recipe):
            return shelf[0].out_info
        orders[recipe] = recipe.order(compiler)
        return orders[recipe].outputs

    with programs.compiling() as compiler:
        chain(order)
    for recipe, ordered in orders.items():
        _shelf(recipe).append(ordered.wait())


def run_chain(chain: Callable[[Runner], T]) -> T:
    """Return the result of a chain of programs. Those that are new compile side by side.

    The chain may pass results from one program to the next, but not look into them.
    """

    def run(
        function: Callable[..., Any], known: tuple[Any, ...], *others: Any, is_short: bool
    ) -> Any:
        if not (shelf := _shelf(_Recipe.of(function, known, others, is_short))):
            raise _NotCompiledError
        return shelf[0](*jax.tree.leaves(others))

    with suppress(_NotCompiledError):
        return chain(run)
    _compile_chain(chain)
    return chain(run)


def compiled(function: Callable[..., T], static: int, is_short: bool = False) -> Callable[..., T]:
    """Return a function compiled, with its first `static` arguments known when it compiles."""

    def call(*arguments: Any) -> T:
        known, others = arguments[:static], arguments[static:]
        return run_chain(lambda run: run(function, known, *others, is_short=is_short))

    return call
