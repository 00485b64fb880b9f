"""What the machine offers. The command line asks before JAX is loaded."""

import ctypes
import os
import re
import signal
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Options of `mallopt`, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_M_ARENA_MAX = -8


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's control group and those above it (v1 or v2)."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = "memory" if controllers else ""
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for group in (Path(path), *Path(path).parents):
            file = root / "sys/fs/cgroup" / mount / group.relative_to("/") / name
            if file.is_file() and (text := file.read_text().strip()).isdecimal():
                yield int(text)


def _local_processes() -> int:
    """Return how many processes of this job are on this machine, as its launcher tells."""
    for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"):
        if counts := re.findall(r"(?:^|,)(\d+)", os.environ.get(name, "")):
            return max(1, *map(int, counts))
    local = os.environ.get("JAX_COORDINATOR_ADDRESS", "").startswith(("localhost", "127."))
    count = os.environ.get("JAXMOP_PROCESSES", "")
    return max(int(count), 1) if local and count.isdecimal() else 1


def host_memory(root: Path = Path("/")) -> int:
    """Return this process's share of the memory in bytes, or plenty if the system does not say."""
    known = hasattr(os, "sysconf")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 1 << 40
    with suppress(OSError, ValueError):
        memory = min([memory, *_cgroup_limits(root)])
    return memory // _local_processes()


def keep_freed_memory() -> None:
    """Have the GNU C library reuse large blocks. It must be told before any thread starts.

    Otherwise each call of a large program gets fresh pages, which takes a fifth of its time. But
    all threads then share one heap, and so compile up to a tenth more slowly.
    """
    with suppress(OSError, AttributeError, TypeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_ARENA_MAX, 1)  # since a thread's own heap holds no block above 64 MB
        set_option(_M_MMAP_MAX, 0)
        set_option(_M_TRIM_THRESHOLD, 2**31 - 1)


def release_memory() -> None:
    """Hand freed pages back, which the GNU C library would otherwise keep."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def flush_files() -> None:
    """Write out what C code such as LAMMPS has buffered, unless that takes over a second."""
    with suppress(OSError, AttributeError, TypeError):
        thread = threading.Thread(target=ctypes.CDLL(None).fflush, args=(None,), daemon=True)
        thread.start()
        thread.join(1)


def kill_descendants() -> None:
    """End the processes that this one has started, and theirs. Only Linux tells which they are."""
    children: dict[int, list[int]] = {}
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # that process has ended
            parent = int(file.read_bytes().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(file.parent.name))
    waiting = children.pop(os.getpid(), [])
    while waiting:
        process = waiting.pop()
        waiting += children.pop(process, [])
        with suppress(OSError):
            os.kill(process, signal.SIGKILL)


def is_short_of_mappings(root: Path = Path("/")) -> bool:
    """Return whether this process nears Linux's limit on memory mappings.

    A program that is compiled for a CPU takes thousands of them.
    """
    with suppress(OSError, ValueError):
        limit = int((root / "proc/sys/vm/max_map_count").read_text())
        return (root / "proc/self/maps").read_bytes().count(b"\n") > 0.75 * limit
    return False
