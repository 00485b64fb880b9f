"""Parameters from Python that TOML cannot hold. Settings name them by a digest of their numbers,
and a checkpoint keeps the numbers."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from jaxmop.errors import InputError

if TYPE_CHECKING:
    from jaxmop.settings.schema import Settings

_PREFIX = "python:"


class Held(str):
    """The digest, with the tree itself as long as it has not left this process."""

    value: Any = None

    def __deepcopy__(self, memo: Any) -> "Held":
        return self

    def __copy__(self) -> "Held":
        return self

    def __reduce__(self) -> Any:
        return Held, (str(self),)


def _numbers(tree: Any) -> list[Any]:
    import numpy as np

    from jaxmop.forces.graph import Tree  # settings are usually checked without JAX

    return list(Tree.of(tree, np.float64).numbers)


def _is_of_numbers(value: object) -> bool:
    """As an array in TOML is."""
    return (
        all(map(_is_of_numbers, value))
        if isinstance(value, list)
        else isinstance(value, int | float)
    )


def _one(value: object) -> float | Held:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value if isinstance(value, float) else float(value)
    if isinstance(value, str) and value.startswith(_PREFIX):
        return value if isinstance(value, Held) else Held(value)
    if isinstance(value, list) and _is_of_numbers(value):
        import numpy as np

        with suppress(ValueError):  # rows of different lengths stay a tree
            value = np.array(value, float)
    if isinstance(value, str) or not (numbers := _numbers(value)):
        raise ValueError(f"expected a plain number or a pytree of arrays, got {value!r:.60}")
    digest = hashlib.sha256(b"".join(repr(n.shape).encode() + n.tobytes() for n in numbers))
    held = Held(_PREFIX + digest.hexdigest()[:24])
    held.value = value
    return held


def parameters(value: object) -> dict[str, float | Held] | Held:
    """Keywords, or else one tree."""
    if isinstance(value, Mapping) and all(isinstance(key, str) and key for key in value):
        return {key: _one(part) for key, part in value.items()}
    if not isinstance(whole := _one(value), Held):
        raise ValueError("expected a table, such as { depth = 0.6 }")
    return whole


def _held(settings: Iterable["Settings"]) -> Iterator[tuple[str, str, Held]]:
    """Each with the name of its term, and its keyword or ""."""
    for entry in (entry for each in settings for entry in each.many_body):
        given = entry.parameters if isinstance(entry.parameters, dict) else {"": entry.parameters}
        yield from ((entry.name, key, v) for key, v in given.items() if isinstance(v, Held))


def gathered(potentials: Mapping[str, Any] | None, settings: "Settings") -> dict[str, Any]:
    """The functions by name, and beside them the trees by digest."""
    trees = {str(held): held.value for *_, held in _held([settings]) if held.value is not None}
    return dict(potentials or {}) | trees


def functions(potentials: Mapping[str, Any]) -> dict[str, Any]:
    found = {name: each for name, each in potentials.items() if not name.startswith(_PREFIX)}
    return {name: each[0] if isinstance(each, tuple) else each for name, each in found.items()}


def value_of(held: Held, potentials: Mapping[str, Any], key: str) -> Any:
    if (value := potentials.get(held) if held.value is None else held.value) is None:
        raise InputError(
            f"{key}: this is a Python object, which settings from a file lack. Call simulate or "
            "sweep with the first settings again, or give "
            "potentials={name: (function, parameters)}, "
            "with any parameters of the same structure."
        )
    return value


def _is_plain(tree: Any) -> bool:
    if type(tree) in (dict, list, tuple):
        return all(map(_is_plain, tree.values() if isinstance(tree, dict) else tree))
    return isinstance(tree, int | float) or hasattr(tree, "dtype")


def _marked(tree: Any) -> tuple[str, Any]:
    """With the kind of each container, since a checkpoint has only one kind of sequence."""
    if isinstance(tree, dict):
        return "dict", {key: _marked(part) for key, part in tree.items()}
    is_sequence = isinstance(tree, list | tuple)
    return (type(tree).__name__, list(map(_marked, tree))) if is_sequence else ("", tree)


def _unmarked(node: tuple[str, Any]) -> Any:
    kind, parts = node
    if kind == "dict":
        return {key: _unmarked(part) for key, part in parts.items()}
    return {"list": list, "tuple": tuple}[kind](map(_unmarked, parts)) if kind else parts


def to_store(settings: Iterable["Settings"], potentials: Mapping[str, Any]) -> dict[str, Any]:
    """For each digest: the whole tree if it has only plain containers, or else its numbers."""
    found = {}
    for name, _, held in _held(settings):
        import jax

        tree = value_of(held, potentials, name)
        plain = _marked(jax.device_get(tree)) if _is_plain(tree) else None
        found[str(held)] = {"tree": plain, "numbers": _numbers(tree) * (plain is None)}
    return found


def recalled(
    potentials: Mapping[str, Any] | None, settings: Iterable["Settings"], stored: Mapping[str, Any]
) -> dict[str, Any]:
    """With the stored trees. Their numbers go into any example that comes with the function."""
    from jaxmop.forces.graph import Tree

    found = dict(potentials or {})
    for name, key, held in _held(settings):
        if held in found or held not in stored:
            continue
        if stored[held]["tree"] is not None:
            found[held] = _unmarked(stored[held]["tree"])
        elif isinstance(given := found.get(name), tuple):
            like, numbers = (
                Tree.of(given[1][key] if key else given[1], float),
                stored[held]["numbers"],
            )
            if [n.shape for n in like.numbers] != [n.shape for n in numbers]:
                raise InputError(
                    f'potentials: the parameters of "{name}" have other shapes than the run\'s'
                )
            found[held] = Tree(tuple(numbers), like.structure, like.others).value
    return found
