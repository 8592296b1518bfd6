"""What this process may use of the machine."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_STATUS = "/proc/self/status"
_THREAD_VARIABLES = ("GPUCG_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_USUAL_MEMORY = 32 << 30  # It is assumed where the system does not tell.


@contextlib.contextmanager
def ignoring_system_errors() -> Iterator[None]:
    try:
        yield
    except TimeoutError:  # The user's time limit is an OSError too.
        raise
    except OSError:
        pass


def _lines_of(path: Path | str) -> list[str]:
    """There are none where the system lacks the file, or hides it."""
    with ignoring_system_errors():
        return Path(path).read_text().splitlines()
    return []


def control_group(*names: str) -> list[str]:
    """The lines of these files in this process's control groups and in all above them."""
    groups = {Path()}
    found = []
    for line in _lines_of(_MEMBERSHIP):
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        groups |= {group, *group.parents}
    for name in map(Path, names):  # In the first version of control groups, each controller has a folder.
        for group in sorted(groups):
            found += _lines_of(_GROUPS / name.parent / group / name.name)
    return found


@functools.cache
def _cpu_quota() -> float:
    pairs = [text.split() for text in control_group("cpu.max")]
    pairs += map(
        list, zip(*(control_group(f"cpu/cpu.cfs_{part}_us") for part in ("quota", "period")), strict=False)
    )
    return min((int(pair[0]) / int(pair[1]) for pair in pairs if pair[0].isdigit()), default=math.inf)


def available_cores() -> int:
    """Those that the process may run on, or fewer if its container has a CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota()))


def thread_count() -> int:
    for variable in _THREAD_VARIABLES:
        text = os.environ.get(variable, "").partition(",")[0].strip()
        if text.isdecimal() and int(text) > 0:
            return min(int(text), available_cores())
        # OpenMP's libraries ignore a bad value, and so does Numba.
        if text and variable != "OMP_NUM_THREADS":
            raise ValueError(f"{variable} is {text!r}; set it to a positive whole number.")
    return available_cores()


def _physical_memory() -> int:
    """That of the machine, or what its container allows if that is less."""
    limits = control_group("memory.max", "memory/memory.limit_in_bytes")
    sizes = [int(limit) for limit in limits if limit.isdigit()]
    with contextlib.suppress(AttributeError, ValueError), ignoring_system_errors():
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(sizes, default=_USUAL_MEMORY)


def _virtual_limits() -> dict[str, int]:
    """Those that ulimit has set, under Linux's names for the sizes that they limit."""
    if sys.platform == "win32":
        return {}
    import resource

    kinds = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
    limits = {name: resource.getrlimit(kind)[0] for name, kind in kinds.items()}
    return {name: limit for name, limit in limits.items() if limit != resource.RLIM_INFINITY}


def total_memory() -> int:
    """That of the machine, or what its container or ulimit allows if that is less."""
    return min([_physical_memory(), *_virtual_limits().values()])


def free_address_space() -> int:
    """What ulimit still lets this process map. Pages count even if they are never touched."""
    try:
        rooms = [limit - 1024 * _kilobytes(_STATUS, name) for name, limit in _virtual_limits().items()]
    except LookupError:
        rooms = []
    return min(rooms, default=sys.maxsize)


def free_memory() -> int:
    """What this process can still take. Where Linux does not tell, it is taken to be half of all."""
    try:
        available = _kilobytes("/proc/meminfo", "MemAvailable")
        resident = _kilobytes(_STATUS, "VmRSS")
    except LookupError:
        return total_memory() // 2
    return min(1024 * available, _physical_memory() - 1024 * resident, free_address_space())


def _kilobytes(path: str, name: str) -> int:
    fields = dict(line.split(":", 1) for line in _lines_of(path) if ":" in line)
    return int(fields[name].split()[0])
