"""What this process may use of the machine."""

import contextlib
import functools
import math
import os
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def control_group(*names: str) -> list[str]:
    """The contents of these files in this process's control groups and in all above them."""
    groups, found = {Path()}, []
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    for name in map(Path, names):  # In the first version of control groups, each controller has a folder.
        for group in sorted(groups):
            with contextlib.suppress(OSError):
                found.append((_GROUPS / name.parent / group / name.name).read_text().strip())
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
