"""How a setting is refused."""

import difflib
from collections.abc import Iterable
from typing import Any

from jaxmop.errors import InputError


def nearest(word: str, choices: Iterable[str]) -> str:
    """A hint that names the closest valid word, and the others."""
    choices = list(choices)
    if not choices:
        return "There are none."
    close = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0)[0]
    return f'Did you mean "{close}"? Valid here: {", ".join(choices)}.'


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def takes(key: str, entry: Any, keys: Iterable[str], wanted: str) -> None:
    """Of these keys, its potential needs those `wanted`, and would ignore the others."""
    for name in keys:
        given = getattr(entry, name) not in (None, (), {})
        problem = "is not used by" if given else "missing; it is needed for"
        require(
            given == (name in wanted.split()),
            f'{key}.{name}: {problem} potential = "{entry.potential}"',
        )
