"""Everything about a solve that depends on A alone."""

import contextlib
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.choice import backend_of, backend_of_operator
from gpucg.backends.storage import Array, DType
from gpucg.comm.base import Communicator
from gpucg.kernels.costs import sure_rent
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import Compiling, kernels_for
from gpucg.krylov.recurrence_cache import RecurrenceCache
from gpucg.linear.auto.ladder import JACOBI, Ladder
from gpucg.linear.auto.policy import patience_for
from gpucg.linear.auto.rehearsal import rehearse
from gpucg.linear.auto.rungs import rungs_above_jacobi
from gpucg.linear.auto.strategy import Strategy
from gpucg.linear.options import SetupOptions
from gpucg.linear.system.held_rows import HeldRows, held_rows_of
from gpucg.linear.system.nullspace import Nullspace
from gpucg.linear.system.nullspace_basis import checked_basis
from gpucg.linear.system.renumbering import Renumbering, by_breadth, can_gain, is_mesh
from gpucg.linear.system.stored_zeros import lone_zeros, without
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ExplicitInverse
from gpucg.operators.placement import Placement, as_array, as_operator, is_action
from gpucg.operators.stored import AsymmetryError, held_rows_advice
from gpucg.preconditioners import AMG, Cholesky, Jacobi
from gpucg.preconditioners.base import Preconditioner, SetupContext
from gpucg.preconditioners.candidates import NAMED, NO_PRECONDITIONER, Built, Candidates
from gpucg.preconditioners.outlook import outlook

_STALE_FROM = 1.3  # A preconditioner is built anew once a digit takes this many times the steps that it did.
_PATIENT_DIGITS = 25
_USUAL_RATE = 2.0  # This is multigrid's on diffusion.
_RENUMBER_BELOW = 0.018  # With less energy, Jacobi takes the hundred iterations that repay a renumbering.


class Expected(NamedTuple):
    """What is known of the solves to come."""

    rows: int  # This and `dtype` are what to assume of a function.
    dtype: DType
    columns: int
    is_kept: bool  # A Solver keeps the set-up.
    needs_zeros: bool = False  # A⁻¹ may be wanted on the user's whole pattern, stored zeros included.


class ConvergenceRates:
    """The iterations for each digit, in the first solve with a preconditioner and in the latest."""

    def __init__(self, first: float | None = None) -> None:
        self.first = first
        self.latest: float | None = None
        self.was_given_up = False

    def record(self, rate: float) -> None:
        self.latest = rate
        self.first = self.first or rate

    @property
    def patience(self) -> int:
        """The steps after which a solve gives a reused preconditioner up."""
        return int(_PATIENT_DIGITS * (self.first or _USUAL_RATE))

    @property
    def have_worsened(self) -> bool:
        is_slower = self.first and self.latest and self.latest > _STALE_FROM * self.first
        return self.was_given_up or bool(is_slower)


class Setup:
    """A as an operator on the chosen device, and the first strategy. It reuses parts of an `earlier` one."""

    given_A: Operator  # It has the user's numbering.
    A: Operator
    left_out: Array | None = None  # Which of the user's stored entries `given_A` lacks.
    held_rows: HeldRows | None = None
    renumbering: Renumbering | None
    nullspace: Nullspace | None
    compiling: Compiling  # What the set-up has bought, every solve has.
    candidates: Candidates
    ladder: Ladder | None  # Only "auto" has one. Each solve works on a copy.
    strategy: Strategy
    rates: ConvergenceRates
    definite_factor: Built | None = None  # A determinant, variances or samples have been asked of it.

    def __init__(
        self,
        A: Any,
        options: SetupOptions,
        comm: Communicator,
        origin: Backend,
        expected: Expected,
        earlier: "Setup | None",
    ) -> None:
        self.origin = origin
        self.mixed = options.precision == "mixed"
        self.recurrences = RecurrenceCache(expected.is_kept)
        functions = [value for value in (A, options.M) if is_action(value)]
        must_stay = any(backend_of_operator(function, origin) for function in functions)
        with comm.collective_errors():
            self.placement = Placement.choose(origin, options.device, options.kernels, must_stay)
            self.backend = self.placement.backend
            self.compiling = Compiling(kernels_for(self.backend, options.kernels), _sure_rent(A, expected))
        kernels = self.compiling.kernels
        self.comm = comm.on(self.backend)
        # A user's function may be waiting for other ranks, and a rank that fails in it must not wait too.
        with self.backend.activate(), contextlib.nullcontext() if functions else comm.collective_errors():
            self.given_A = self._symmetric_A(A, options, kernels, (expected.rows, expected.dtype))
            if not expected.needs_zeros:
                self._leave_out_lone_zeros(earlier)
            self.size = sum(self.comm.allgather(self.given_A.rows))
            self.dtype = self.given_A.dtype
            if earlier and comm.any(not _have_one_pattern(earlier.given_A, self.given_A)):
                earlier = None
            self._set_up(options, expected, earlier)
            self.wait_until_ready = self.backend.record()  # A solve may use another stream.

    def require_symmetric(self, consequence: str) -> None:
        if self.held_rows:
            rows = np.flatnonzero(self.backend.to_numpy(self.held_rows.is_held))
            raise ValueError(f"A is not symmetric, so {consequence}. {held_rows_advice(rows.tolist())}")

    def _symmetric_A(
        self, A: Any, options: SetupOptions, kernels: Kernels, like: tuple[int, DType]
    ) -> Operator:
        try:
            return self._operator("A", A, options, kernels, like)
        except AsymmetryError:
            if not self.comm.distributed:
                unchecked = self._operator("A", A, replace(options, check=False), kernels, like)
                self.held_rows = held_rows_of(unchecked, kernels)
            if not self.held_rows:
                raise
        return self.held_rows.symmetric_A

    def _leave_out_lone_zeros(self, earlier: "Setup | None") -> None:
        """Those that an earlier matrix had filled in stay, so that the pattern soon stops changing."""
        is_lone = lone_zeros(self.given_A)
        if is_lone is not None and earlier and earlier.given_A.backend == self.backend:
            if earlier.left_out is None and earlier.given_A.entries == self.given_A.entries:
                is_lone = None
            elif earlier.left_out is not None and earlier.left_out.shape == is_lone.shape:
                is_lone = is_lone & earlier.left_out
        self.left_out = is_lone
        if is_lone is not None:
            self.given_A = without(self.given_A, is_lone)

    def _set_up(self, options: SetupOptions, expected: Expected, earlier: "Setup | None") -> None:
        M = NAMED.get(options.M, options.M) if isinstance(options.M, str) else options.M
        is_definite = options.nullspace is None
        solves = expected.columns if expected.is_kept else 1
        kernels = self.compiling.kernels.with_own_scratch()
        # Whoever needed the last matrix's whole factor will need this one's, which can then serve as M too.
        factor = earlier.definite_factor if earlier and isinstance(M, str | Cholesky) else None
        context = SetupContext(kernels, expected.columns, may_round=is_definite and not factor, solves=solves)

        self.renumbering = None
        may_renumber = is_definite and not self.held_rows
        if may_renumber and (
            (earlier and earlier.renumbering) or _wants_renumbering(M, self.given_A, context)
        ):
            self.compiling.buy()
            context = replace(context, kernels=self.compiling.kernels.with_own_scratch())
            if context.kernels.runs_host_loops:
                self.renumbering = (earlier and earlier.renumbering) or _renumbering_for(
                    M, self.given_A, context
                )
        self.A = self.given_A
        if self.renumbering:
            self.A = self.renumbering.applied_to(self.given_A)
            context = replace(context, row_labels=self.renumbering.order)
            if isinstance(M, AMG) and M.near_nullspace is not None:
                modes = self.backend.asarray(as_array("near_nullspace", M.near_nullspace))
                M = replace(M, near_nullspace=modes[self.renumbering.order])

        if earlier and earlier.renumbering is self.renumbering:
            earlier_M = earlier.strategy.M.operator
            is_stale = earlier.rates.have_worsened
            context = replace(context, earlier_A=earlier.A, earlier=earlier_M, is_stale=is_stale)
            context = replace(context, of_pattern=earlier.candidates.context.of_pattern)
        self.candidates = Candidates(self.A, context)
        self.ladder = None
        if isinstance(M, str) and self.A.diagonal is not None and self.size:
            earlier_rung = earlier.ladder.M if earlier and earlier.ladder else None
            self.ladder = self._first_ladder(expected.is_kept, factor or earlier_rung)
        self.strategy = Strategy(self.ladder.M if self.ladder else self._given_M(M, options, kernels))
        self.candidates.forget_earlier_matrix()
        if self.strategy.M.is_compiled:
            self.compiling.buy()
        built = self.strategy.M.operator
        self.rates = ConvergenceRates(earlier.rates.first if earlier and built and built.is_reused else None)
        if built and built.is_reused:
            built.patience = self.rates.patience

        self.nullspace = None
        if not is_definite:
            self.nullspace = Nullspace(
                self.A, checked_basis(options.nullspace, self.A, self.placement, kernels)
            )
            if self.nullspace.dtype.kind == "c":
                self.dtype = np.promote_types(self.dtype, np.complex64)

    def _first_ladder(self, builds_ahead: bool, earlier: Built | None) -> Ladder:
        """A single solve buys nothing yet. After an update, a Solver starts on the rung that it had."""
        ladder = Ladder(
            self.candidates, self.candidates.get(JACOBI), rungs_above_jacobi(self.candidates), self.compiling
        )
        if earlier:
            ladder.take_again(earlier)
        elif builds_ahead:
            rehearse(ladder, patience_for(self.size))
        return ladder

    def _given_M(self, M: Any, options: SetupOptions, kernels: Kernels) -> Built:
        if M is None or isinstance(M, str) or self.size == 0:
            return NO_PRECONDITIONER
        if isinstance(M, Preconditioner):
            return self.candidates.get(M)
        operator = self._operator("M", M, options, kernels, (self.A.rows, self.A.dtype))
        with self.comm.collective_errors():
            if operator.rows != self.A.rows:
                raise ValueError(f"M has {operator.rows} rows, but A has {self.A.rows}.")
        self.dtype = np.promote_types(self.dtype, operator.dtype)
        return Built(ExplicitInverse(operator), "custom")

    def _operator(
        self, name: str, value: Any, options: SetupOptions, kernels: Kernels, like: tuple[int, DType]
    ) -> Operator:
        return as_operator(name, value, self.placement, kernels, self.comm, like, options.check, self.mixed)


def _wants_renumbering(M: Any, A: Operator, context: SetupContext) -> bool:
    """The other preconditioners depend on the order of the rows, so they keep the user's."""
    if not isinstance(M, str | AMG | Jacobi) or not can_gain(A, context.kernels):
        return False
    if isinstance(M, AMG):
        return True
    assert A.matrix
    rows = outlook(A, context)
    return rows.energy < _RENUMBER_BELOW and is_mesh(A.matrix) and not rows.has_hubs


def _renumbering_for(M: Any, A: Operator, context: SetupContext) -> Renumbering:
    assert A.matrix
    multigrid = AMG() if isinstance(M, str) else M
    node_size = multigrid.node_size(A, context) if isinstance(multigrid, AMG) else 1
    return by_breadth(A.matrix, node_size)


def _have_one_pattern(first: Operator, second: Operator) -> bool:
    one = first.own_rows
    other = second.own_rows
    if one is None or other is None or one.shape != other.shape or one.entries != other.entries:
        return False
    home = backend_of(one.indptr)
    if first.backend != second.backend or home != backend_of(other.indptr):
        return False
    xp = (home or first.backend).xp
    return bool(xp.all(one.indptr == other.indptr)) and bool(xp.all(one.indices == other.indices))


def _sure_rent(A: Any, expected: Expected) -> float:
    """A Solver's columns come in later calls, each of which pays its own rent."""
    columns = 1 if expected.is_kept else expected.columns
    if isinstance(A, Operator):
        return sure_rent(A.rows, columns, A.dtype.itemsize, A.sparse_entries)
    if is_action(A):
        return sure_rent(expected.rows, columns, expected.dtype.itemsize, 0)
    matrices = math.prod(A.shape[:-2])
    entries = int(getattr(A, "nnz", math.prod(A.shape)))
    sparse_entries = entries // max(matrices, 1) if hasattr(A, "nnz") else 0
    return sure_rent(
        expected.rows, max(columns, matrices), dtype_of(A, "A").itemsize, sparse_entries, entries
    )
