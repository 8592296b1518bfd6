"""The interface of the changes of variables between the user's system and the one that is solved."""

from gpucg.backends.storage import Block
from gpucg.kernels.protocol import Kernels


class ChangeOfVariables:
    """Each method gives its block unchanged, unless a change overrides it."""

    def b_in(self, kernels: Kernels, b: Block) -> Block:
        """The block may be the user's array, so it is never written to."""
        return b

    def x_in(self, kernels: Kernels, x0: Block | None, b: Block) -> Block | None:
        """It may overwrite the first guess, where None means zero. `b` has been through all the changes."""
        return x0

    def x_out(self, kernels: Kernels, x: Block) -> Block:
        """It may overwrite x."""
        return x
