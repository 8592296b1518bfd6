"""Keeping the lowest point seen, so that a failure can return it."""

from gpucg.backends.storage import Block, HostArray
from gpucg.nonlinear.space import Space


class StoredBestPoint:
    """The lowest point is nearly always the newest iterate, so these blocks are made only when it is not."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.x: Block | None = None
        self.gradient: Block | None = None  # This is kept only if no evaluation can be spared to find it.

    def store_x(self, which: HostArray, x: Block) -> None:
        self.x = self.x or self.space.zeros()
        self.space.copy_where(self.x, which, x)

    def store_gradient(self, which: HostArray, gradient: Block) -> None:
        self.gradient = self.gradient or self.space.zeros()
        self.space.copy_where(self.gradient, which, gradient)
