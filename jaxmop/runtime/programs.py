"""Compiled programs, kept between commands.

JAX's own cache spares the compilation, but finds a program only after tracing and lowering it.
This one is keyed by what the program is made from. Its files lie among JAX's and have their form,
so that JAX's limit on size holds for both. We remove only our own.
"""

import hashlib
import os
import pickle
import platform
import re
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, lru_cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.stages import Compiled, Lowered

from jaxmop.host import cores, is_short_of_mappings

P = ParamSpec("P")
T = TypeVar("T")
_OURS = "jaxmop-*-cache"
_SCRATCH = re.compile(r"\.[0-9a-f]{64}\.\d+")
_folder: Path | None = None
_limit = -1  # bytes; negative for none
_modules_to_load: list[str] = []
_ways_to_forget: list[Callable[[], None]] = [jax.clear_caches]


def keep_in(folder: Path, limit: int) -> None:
    """Keep compiled programs in this folder from now on, up to `limit` bytes.

    Only the command calls this, because it knows when a program holds a function of the user's.
    """
    global _folder, _limit
    folder.mkdir(parents=True, exist_ok=True)
    _folder = folder
    _limit = limit
    with suppress(OSError):  # JAX stores nothing more once an entry has lost its time of use
        limited = jax.config.values["jax_compilation_cache_max_size"] >= 0
        for entry in folder.glob("*-cache" if limited else _OURS):
            if not _stamp(entry).exists():
                _touch(entry)
        for scratch in folder.glob(".*.*"):  # of processes that were killed while they wrote
            if _SCRATCH.fullmatch(scratch.name) and time.time() - scratch.stat().st_mtime > 3600:
                scratch.unlink()


def stop_keeping() -> None:
    """Keep no more programs. A key cannot tell whether a user's function has been edited."""
    global _folder
    _folder = None


def _stamp(entry: Path) -> Path:
    """Return the file in which JAX keeps the time of an entry's last use."""
    return entry.with_name(entry.name.removesuffix("-cache") + "-atime")


def _touch(entry: Path) -> None:
    _stamp(entry).write_bytes(time.time_ns().to_bytes(8, "little"))


@cache
def _origin() -> str:
    """Return a text with all that a program depends on besides its arguments."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    features = Path("/proc/cpuinfo")
    device = jax.devices()[0]
    lines = features.read_text().splitlines() if features.exists() else []
    facts = [
        digest.hexdigest(),
        next((line for line in lines if line.startswith(("flags", "Features"))), platform.node()),
        [version(name) for name in ("jax", "jaxlib", "equinox", "numpy")],
        (device.device_kind, device.client.platform_version, platform.python_version(), cores()),
        sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_"))),
    ]
    return repr(facts)


def _evict(folder: Path) -> None:
    """Remove our least recently used programs until the rest are within the limit."""
    used = sorted(folder.glob(_OURS), key=lambda entry: _stamp(entry).stat().st_mtime)
    size = sum(entry.stat().st_size for entry in used)
    while size > _limit >= 0:
        oldest = used.pop(0)
        size -= oldest.stat().st_size
        oldest.unlink()
        _stamp(oldest).unlink()


@contextmanager
def _without_jax_cache() -> Iterator[None]:
    """Compile without JAX's cache, whose CPU programs are serialised without their machine code."""
    enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()  # JAX reads that option only once
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()


class _Stored(NamedTuple):
    """A program as its file holds it."""

    serialised: tuple[bytes, Any, Any]
    outputs: Any  # their shapes, which the next program of a chain needs before this one has loaded

    @classmethod
    def of(cls, program: Compiled) -> "_Stored":
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), program.out_info)
        return cls(serialize_executable.serialize(program), shapes)


def _read(entry: Path) -> _Stored | None:
    """Return what a file holds, if it is sound."""
    with suppress(Exception):
        stored = _Stored(*pickle.loads(zlib.decompress(entry.read_bytes())))
        _touch(entry)
        return stored
    return None


def _load(stored: _Stored, entry: Path, devices: Sequence[Any]) -> Compiled | None:
    """Return a stored program. If XLA refuses it, remove its file."""
    with suppress(Exception):
        return serialize_executable.deserialize_and_load(
            *stored.serialised, execution_devices=list(devices)
        )
    with suppress(OSError):
        entry.unlink()
    return None


def _compile(lowered: Lowered, entry: Path | None) -> Compiled:
    program = lowered.compile()
    if entry is None:
        return program
    with suppress(Exception):
        name = entry.name.removeprefix("jaxmop-").removesuffix("-cache")
        scratch = entry.with_name(f".{name}.{os.getpid()}")
        scratch.write_bytes(zlib.compress(pickle.dumps(tuple(_Stored.of(program))), 1))
        _touch(entry)
        scratch.replace(entry)
        _evict(entry.parent)
    return program


class Ordered(NamedTuple):
    """A program that may still be compiling. `outputs` has the shapes of what it returns."""

    outputs: Any
    wait: Callable[[], Compiled]


class Compiler:
    """Compiles programs in other threads, while this one goes on to trace the next."""

    def __init__(self, threads: ThreadPoolExecutor, folder: Path | None) -> None:
        self._threads = threads
        self._folder = folder

    def order(self, key: object, devices: Sequence[Any], lower: Callable[[], Lowered]) -> Ordered:
        """Begin to load a program from its file, or else to compile it. `key` must determine it."""
        entry = None
        if self._folder is not None:
            name = hashlib.sha256((_origin() + repr(key)).encode()).hexdigest()
            entry = self._folder / f"jaxmop-{name}-cache"
            if (stored := _read(entry)) is not None:
                loading = self._threads.submit(_load, stored, entry, devices)
                return Ordered(stored.outputs, lambda: loading.result() or _compile(lower(), None))
        lowered = lower()
        return Ordered(lowered.out_info, self._threads.submit(_compile, lowered, entry).result)


def load_while_compiling(*modules: str) -> None:
    """Have these modules imported during the next compilation, which leaves Python idle."""
    _modules_to_load.extend(modules)


@contextmanager
def compiling() -> Iterator[Compiler]:
    """Yield a compiler. The block ends once all of its programs are ready."""
    folder = _folder if jax.process_count() == 1 else None
    own_cache = nullcontext() if folder is None else _without_jax_cache()
    with own_cache, ThreadPoolExecutor(thread_name_prefix="jaxmop compiler") as threads:
        yield Compiler(threads, folder)
        while _modules_to_load:
            with suppress(Exception):  # it is raised again where the module is needed
                import_module(_modules_to_load.pop(0))


def held(most: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator that keeps a function's latest programs in memory, until `make_room`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        cached = lru_cache(maxsize=most)(function)
        _ways_to_forget.append(cached.cache_clear)
        return cached  # type: ignore[return-value]

    return decorate


def make_room() -> None:
    """Drop all compiled programs if memory mappings are running out, which would crash XLA."""
    if is_short_of_mappings():
        for forget in _ways_to_forget:
            forget()
