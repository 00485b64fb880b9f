"""Compiling the functions that measure, each once."""

from collections.abc import Callable
from typing import Any

import jax
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxmop.device import compiler_options
from jaxmop.runtime import programs


@programs.held(most=64)
def _program(
    function: Callable[..., Any],
    known: tuple[Any, ...],
    structure: PyTreeDef,
    shapes: tuple[Any, ...],
    is_short: bool,
    device: Any,
    is_x64: bool,
) -> Compiled:
    def of_leaves(*leaves: jax.Array) -> Any:  # the structure of a module cannot be stored
        return function(*known, *jax.tree.unflatten(structure, leaves))

    def build() -> Compiled:
        of_leaves.__name__ = function.__name__
        jitted = jax.jit(of_leaves, compiler_options=compiler_options(is_short=is_short))
        return programs.compile_lowered(jitted.lower(*shapes))

    key = function.__module__, function.__name__, known, structure, shapes, is_short, device, is_x64
    return programs.recalled(key, [device], build)


def compiled(function: Callable[..., Any], static: int, is_short: bool = False) -> Any:
    """Return the function compiled, with its first `static` arguments known when it compiles.

    If all the work that it will be given `is_short`, it compiles sooner and runs more slowly.
    """

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[static:])
        shapes = tuple(map(jax.typeof, leaves))
        device = jax.config.values["jax_default_device"] or jax.local_devices()[0]
        if isinstance(device, str):  # the name of a platform
            device = jax.local_devices(backend=device)[0]
        is_x64 = jax.config.values["jax_enable_x64"]
        program = _program(
            function, arguments[:static], structure, shapes, is_short, device, is_x64
        )
        return program(*leaves)

    return call
