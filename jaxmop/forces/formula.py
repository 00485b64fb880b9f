"""Energies that are given as text, in the syntax of OpenMM's custom forces.

A formula is an expression, followed by any definitions that it uses: `k*d^2/2; d = r - length`.
It is parsed, and never executed as Python.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmop.errors import InputError

Functions = Mapping[str, Callable[..., Any]]
_NAME = re.compile(r"(?<![\w.])([A-Za-z_]\w*)")
_MARK = "_"  # is put before each name, since some are keywords of Python


def _power(base: Any, exponent: Any) -> Any:
    is_whole = isinstance(exponent, float) and exponent.is_integer()
    return base ** (int(exponent) if is_whole else exponent)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_AS_IN_NUMPY = "sqrt exp log sin cos tan asin acos atan atan2 sinh cosh tanh abs floor ceil square"
FUNCTIONS: Functions = {
    **{name: getattr(jnp, name) for name in _AS_IN_NUMPY.split()},
    "sec": lambda x: 1 / jnp.cos(x),
    "csc": lambda x: 1 / jnp.sin(x),
    "cot": lambda x: 1 / jnp.tan(x),
    "cube": lambda x: x**3,
    "recip": lambda x: 1 / x,
    "pow": _power,
    "erf": lax.erf,
    "erfc": lax.erfc,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "step": lambda x: jnp.where(x >= 0, 1.0, 0.0),
    "delta": lambda x: jnp.where(x == 0, 1.0, 0.0),
    "select": lambda x, if_true, if_false: jnp.where(x != 0, if_true, if_false),
}


def _is_known(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float)
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name)
    return isinstance(node, (ast.BinOp, ast.UnaryOp, ast.Name, ast.Load, *_OPERATORS))


@cache
def _definitions(text: str) -> dict[str, ast.expr]:
    """Return the tree of each definition by its name, and under "" that of the whole."""
    trees: dict[str, ast.expr] = {}
    for part in filter(str.strip, text.split(";")):
        name, _, expression = part.rpartition("=")
        source = _NAME.sub(rf"{_MARK}\1", " ".join(expression.split())).replace("^", "**")
        try:
            tree = ast.parse(source, mode="eval").body
        except SyntaxError:
            tree = None
        if tree is None or not all(map(_is_known, ast.walk(tree))):
            raise InputError(f'jaxmop cannot read "{part.strip()}" in the formula "{text}"')
        trees.setdefault(name.strip(), tree)
    return trees


@dataclass(frozen=True)
class Formula:
    """A function of named values."""

    text: str

    def free_names(self) -> set[str]:
        """Return the variables and functions that it uses, and that only a caller can define."""
        trees = _definitions(self.text)
        nodes = (node for tree in trees.values() for node in ast.walk(tree))
        names = {node.id.removeprefix(_MARK) for node in nodes if isinstance(node, ast.Name)}
        return names - trees.keys() - FUNCTIONS.keys()

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Return the formula's value. The `values` are arrays, or further functions."""
        trees = _definitions(self.text)

        @cache
        def named(name: str) -> Any:
            if name in trees:
                return evaluate(trees[name])
            return values[name] if name in values else FUNCTIONS[name]

        def evaluate(node: ast.expr) -> Any:
            match node:
                case ast.BinOp(left, operation, right):
                    return _OPERATORS[type(operation)](evaluate(left), evaluate(right))
                case ast.UnaryOp(operation, operand):
                    return _OPERATORS[type(operation)](evaluate(operand))
                case ast.Call(function, arguments):
                    return evaluate(function)(*map(evaluate, arguments))
                case ast.Name(name):
                    return named(name.removeprefix(_MARK))
            return float(ast.literal_eval(node))

        return named("")

    def with_slope(self, name: str, x: Array, values: Mapping[str, Any]) -> tuple[Array, Array]:
        """Return the value and the slope, where the variable of this `name` is `x`."""

        def of(x: Array) -> Array:
            return jnp.broadcast_to(jnp.asarray(self({**values, name: x}), x.dtype), x.shape)

        return jax.jvp(of, (x,), (jnp.ones_like(x),))  # type: ignore[no-any-return]
