"""Turning the argument `comm` into a Communicator."""

from typing import Any

from gpucg.comm.base import COMM_SELF, Communicator
from gpucg.comm.mpi import MpiCommunicator


def communicator_for(comm: Any) -> Communicator:
    return COMM_SELF if comm is None else MpiCommunicator.duplicate(comm)
