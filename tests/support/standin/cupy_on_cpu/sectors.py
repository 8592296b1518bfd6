"""How much a warp uses of the 32-byte sectors that it loads."""

import ctypes
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cupy_on_cpu.kernels.executor import native

_LOAD = np.dtype(
    [("site", "u8"), ("address", "u8"), ("block", "u4"), ("thread", "u4"), ("size", "u4"), ("", "u4")]
)
_SECTOR, _WARP = 32, 32


class Loads(NamedTuple):
    used_bytes: int
    sectors: int
    widest: int  # The most bytes that one thread has loaded at once.

    @property
    def efficiency(self) -> float:
        return self.used_bytes / (_SECTOR * self.sectors)


def loads_of(launch: Callable[[], object], most: int = 20_000_000) -> Loads:
    """Of one kernel. The nth time that each thread of a warp passes one instruction is one request."""
    room, seen = (ctypes.c_uint64.in_dll(native, name) for name in ("loads_room", "loads_seen"))
    loads = np.empty(most, _LOAD)
    ctypes.c_void_p.in_dll(native, "loads").value, room.value, seen.value = loads.ctypes.data, most, 0
    try:
        launch()
    finally:
        room.value = 0
    if seen.value > most:
        raise MemoryError(f"The kernel made {seen.value} loads, but there is room for {most}.")
    loads = loads[: seen.value]
    loads = loads[np.lexsort((loads["thread"], loads["block"], loads["site"]))]  # It is stable.
    places, is_first = np.arange(len(loads)), _starts(loads["site"], loads["block"], loads["thread"])
    turn = places - np.maximum.accumulate(places * is_first)
    keys = [loads["site"], loads["block"], loads["thread"] // _WARP, turn, loads["address"]]
    order = np.lexsort(keys[::-1])
    *request, address = (key[order] for key in keys)
    used = loads["size"][order][_starts(*request, address)].sum(dtype=np.int64)
    return Loads(int(used), int(_starts(*request, address // _SECTOR).sum()), int(loads["size"].max()))


def _starts(*keys: np.ndarray) -> np.ndarray:
    """Where a run of equal keys begins."""
    return np.concatenate([[True], np.any([key[1:] != key[:-1] for key in keys], axis=0)])
