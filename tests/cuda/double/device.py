"""The state of the pretended GPUs, and what the tests count on them."""

import threading
from collections import Counter


class _ThreadState(threading.local):
    def __init__(self):
        self.device = 0
        self.streams = {}


class Machine:
    def __init__(self):
        self.reset()

    def reset(self):
        self.counts = Counter()  # launches, allocations, host reads, uploads, graph launches
        self.read_sizes = []
        self.streams_used = set()
        self.kernels_run = set()
        self.capacity, self.used = 1 << 40, 0
        self.checked, self.schedule = False, 0
        self.edit_source = lambda code: code
        self.thread = _ThreadState()

    @property
    def stream(self):
        return self.thread.streams.get(self.thread.device, NULL_STREAM)

    def count(self, event):
        if self.stream.captured is not None:
            raise RuntimeError(f"{event} are not permitted while a stream is capturing")
        self.counts[event] += 1
        self.streams_used.add(self.stream)


class Device:
    def __init__(self, device=None):
        self.id = MACHINE.thread.device if device is None else int(device)
        self._outer = []

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __hash__(self):
        return self.id

    def __enter__(self):
        self._outer.append(MACHINE.thread.device)
        self.use()
        return self

    def __exit__(self, *error):
        MACHINE.thread.device = self._outer.pop()

    def use(self):
        MACHINE.thread.device = self.id


class Graph:
    def __init__(self, launches):
        self._launches = launches

    def launch(self, stream=None):
        with stream or MACHINE.stream:
            MACHINE.count("graph launches")
            for launch in self._launches:
                launch()


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self.null, self.captured, self._outer = null, None, []

    def __enter__(self):
        self._outer.append(MACHINE.stream)
        MACHINE.thread.streams[MACHINE.thread.device] = self
        return self

    def __exit__(self, *error):
        MACHINE.thread.streams[MACHINE.thread.device] = self._outer.pop()

    def begin_capture(self):
        if self.null:
            raise RuntimeError("cannot capture on the default stream")
        self.captured = []

    def end_capture(self):
        graph, self.captured = Graph(self.captured), None
        return graph

    def synchronize(self):
        MACHINE.count("synchronisations")


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return MACHINE.used

    def get_limit(self):
        return 0


NULL_STREAM = Stream(null=True)
MACHINE = Machine()
