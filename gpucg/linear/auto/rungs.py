"""The preconditioners that "auto" can buy, and what each asks in modelled seconds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpucg.factor.graph import INDEX
from gpucg.factor.size import Size
from gpucg.linear.auto import constants
from gpucg.operators.dense import Dense
from gpucg.operators.normal import Normal
from gpucg.preconditioners import costs
from gpucg.preconditioners.amg import SLOW_MODES_FROM
from gpucg.preconditioners.base import Preconditioner
from gpucg.preconditioners.candidates import NAMED, Built, Candidates
from gpucg.preconditioners.cholesky import (
    Cholesky,
    CholeskyByFronts,
    CholeskyByLapack,
    analysis_of,
    saving_by_rounding,
    survey_of,
)
from gpucg.preconditioners.fsai import FSAI
from gpucg.preconditioners.multigrid import adaptation
from gpucg.preconditioners.multigrid.hierarchy import COARSEST
from gpucg.preconditioners.multigrid.multigrid import Multigrid
from gpucg.preconditioners.nystrom import default_rank, effective_rank
from gpucg.preconditioners.outlook import outlook

_BYTES_WHILE_FORMING = 48  # For each entry: a few copies in double precision, with their indices.


class Demand(NamedTuple):
    """What is left to do in each of the solves that are expected."""

    columns: int
    digits: float
    compiling: float = 0.0  # The price of the tuned kernels in all those solves, until they are bought.


class Unfit(Exception):
    """A rung has turned out to be of no use. The argument says why."""


class Indefinite(Unfit):
    """No other rung would serve either. Jacobi may yet solve for this b."""


class Rung:
    """It belongs to one solve. Its two costs include its price, and the steps to the end."""

    preconditioner: Preconditioner
    first_part = "ordered A"  # What `buy` has done if it gives None.
    successors: Sequence["Rung"] = ()  # They then take its place.

    def __init__(self, candidates: Candidates) -> None:
        self.candidates = candidates
        self.A = candidates.A
        self.context = candidates.context
        self.device = costs.costs_for(self.A, self.context)

    @property
    def name(self) -> str:
        return self.preconditioner.name

    def least(self, demand: Demand) -> float:
        """Its cost if A suits it. This takes no look at A."""
        raise NotImplementedError

    def expected(self, demand: Demand) -> float:
        raise NotImplementedError

    def stake(self, demand: Demand) -> float:
        """What the spending on the present rung is compared with."""
        return self.least(demand)

    def risk(self) -> float:
        """It weighs on the expected cost, once it is settled that some rung will be bought."""
        return 1.0

    def buy(self, budget: float) -> Built | None:
        """None if it has only bought a part, and will now quote anew. Beyond `budget`, it is of no use."""
        return self.candidates.get(self.preconditioner)

    def _jacobi_step(self, demand: Demand) -> float:
        return costs.step_seconds(self.A, self.context, demand.columns)


class LeftRung(Rung):
    """One that the solve has used and left. It has been paid for, and quotes the rate that it last showed."""

    def __init__(self, candidates: Candidates, M: Built, steps_per_digit: float) -> None:
        super().__init__(candidates)
        assert M.source
        self.preconditioner = M.source
        self.M = M
        self.steps_per_digit = steps_per_digit

    def least(self, demand: Demand) -> float:
        step = costs.step_seconds(self.A, self.context, demand.columns, self.M.operator)
        return constants.RETURN_DOUBT * self.steps_per_digit * demand.digits * step

    def expected(self, demand: Demand) -> float:
        return self.least(demand)

    def buy(self, budget: float) -> Built:
        return self.M


class NystromRung(Rung):
    preconditioner = NAMED["nystrom"]

    def least(self, demand: Demand) -> float:
        """It multiplies A by a block twice."""
        flops = 4 * self.A.total_entries * default_rank(self.A.rows) * (4 if self.A.dtype.kind == "c" else 1)
        steps = constants.FEW_STEPS_PER_DIGIT * demand.digits
        price = constants.SETUP_CALLS * self.device.call + flops * self.device.flop
        return price + steps * self._jacobi_step(demand)

    def expected(self, demand: Demand) -> float:
        is_like_kernel = self.context.once(effective_rank, self.A) < default_rank(self.A.rows) / 2
        return self.least(demand) if is_like_kernel else math.inf


class MultigridRung(Rung):
    preconditioner = NAMED["amg"]

    def least(self, demand: Demand) -> float:
        return demand.compiling + self._price() + self._cycles(demand)

    def expected(self, demand: Demand) -> float:
        seconds = self._price() + self._slowdown() * self._cycles(demand)
        return demand.compiling + seconds * (constants.WIDE_PENALTY if self._is_wider_than_mesh() else 1)

    def risk(self) -> float:
        """Matting and smoothing splines pass for finite elements, and then take ten times the cycles."""
        rows = outlook(self.A, self.context)
        return (
            constants.MULTIGRID_RISK + constants.RISK_PER_SHARE * rows.positive_share * rows.is_like_diffusion
        )

    def buy(self, budget: float) -> Built:
        M = self.candidates.get(self.preconditioner)
        if not isinstance(M.operator, Multigrid):
            raise Unfit(M.note)
        if len(M.operator.levels) == 1:
            raise Unfit("Multigrid was dropped, because A could not be coarsened.")
        return M

    def _price(self) -> float:
        visits = constants.SETUP_VISITS * self.A.total_entries
        return constants.SETUP_CALLS * self.device.call + visits * self.device.visit

    def _cycles(self, demand: Demand) -> float:
        return constants.STEPS_PER_DIGIT * demand.digits * self._jacobi_step(demand)

    def _is_wider_than_mesh(self) -> bool:
        """Hubs show in the rows. Many dimensions show in a ball, which only the CPU grows for nothing."""
        if outlook(self.A, self.context).has_hubs:
            return True
        if self.A.comm.distributed:
            return False
        analysis = analysis_of(FrontsRung.preconditioner.ordering, self.A, self.context)
        return analysis.timing.is_tuned and analysis.is_wider_than_mesh

    def _slowdown(self) -> float:
        """The cycles that a solve should take, over those that it takes on a Laplacian."""
        A = self.A
        rows = outlook(A, self.context)
        if A.comm.distributed:  # No factor competes, so a doubt would only delay it.
            return 1
        if not rows.is_like_diffusion:
            can_find_modes = rows.has_nodes or self.context.columns >= SLOW_MODES_FROM
            return constants.FOUND_MODES_SLOWDOWN if can_find_modes else constants.WRONG_MODES_SLOWDOWN
        # Diffusion may have positive couplings or negative row sums, but rarely both without a unit diagonal.
        is_suspect = rows.positive_share > constants.FEW_POSITIVE and not adaptation.has_unit_diagonal(A)
        if is_suspect and self.context.once(adaptation.negative_share, A) > constants.MANY_NEGATIVE:
            return constants.WRONG_MODES_SLOWDOWN
        return 1


class LastResort(MultigridRung):
    """FSAI, for ranks whose A is too small to coarsen. It costs about what multigrid would."""

    preconditioner = FSAI(power=2)

    def expected(self, demand: Demand) -> float:
        return constants.WRONG_MODES_SLOWDOWN * self.least(demand)

    def buy(self, budget: float) -> Built:
        return self.candidates.get(self.preconditioner)


class FactorRung(Rung):
    preconditioner: Cholesky

    def buy(self, budget: float) -> Built | None:
        M = self.candidates.get(self.preconditioner)
        rows = M.operator.indefinite_rows if M.operator else None
        if rows is not None and not self.A.batch_shape:
            raise Indefinite(f"The Cholesky factor was dropped: its pivot in row {rows[0]} is negative.")
        if M.source is not self.preconditioner:
            raise Unfit(M.note)
        return M

    def _confirming(self, demand: Demand) -> float:
        """One product with A confirms the answer, and another is for a step that may follow."""
        return 2 * self._jacobi_step(demand)


class LapackRung(FactorRung):
    """The factor that needs no compiler. A survey of the pattern, which costs little, settles its cost."""

    preconditioner = CholeskyByLapack()

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(candidates)
        self.survey = survey_of(self.A, self.context)
        self._quote: tuple[int, float] | None = None  # For so many columns. A look asks for it several times.

    def least(self, demand: Demand) -> float:
        return self.expected(demand) if self._quote else self.survey.least_seconds

    def expected(self, demand: Demand) -> float:
        if not self._quote or self._quote[0] != demand.columns:
            self._quote = demand.columns, self._cost(demand)
        return self._quote[1]

    def _cost(self, demand: Demand) -> float:
        plan = self.survey.plan
        if plan is None:
            return math.inf
        timing = self.survey.timing._replace(columns=demand.columns, solves=self.context.solves)
        saving = saving_by_rounding(plan.saving_in_single, self.A, self.context)
        return plan.seconds(timing) - saving + self._confirming(demand)


class FrontsRung(FactorRung):
    """The multifrontal factor is bought in two parts. The ordering comes first, and makes its cost exact."""

    preconditioner = CholeskyByFronts()

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(candidates)
        self.analysis = analysis_of(self.preconditioner.ordering, self.A, self.context)
        self.size: Size | None = None

    @property
    def name(self) -> str:
        return "cholesky" if self.size else "ordering and cholesky"

    def least(self, demand: Demand) -> float:
        if self.size:
            return self._cost(self.size, demand)
        return (
            self._compiling(demand)
            + self.analysis.seconds
            + self._cost(Size.guessed(self.A.rows, 0.0), demand)
        )

    def expected(self, demand: Demand) -> float:
        if self.size:
            return self.least(demand)
        compiling = self._compiling(demand)
        guess = self.analysis.guessed_seconds + self._cost(self.analysis.guessed_size, demand)
        with_hubs = constants.GUESS_WITH_HUBS * (self.least(demand) - compiling)
        if with_hubs < guess and self.A.matrix and not self.A.batch_shape:
            return compiling + (with_hubs if outlook(self.A, self.context).has_hubs else guess)
        return compiling + guess

    def stake(self, demand: Demand) -> float:
        """The guess is often out by a factor of several, so a cheap ordering is worth having early."""
        if self.size or self.analysis.needs_care:
            return self.least(demand)
        return self._compiling(demand) + self.analysis.seconds / 2

    def buy(self, budget: float) -> Built | None:
        if self.size:
            return super().buy(budget)
        self.size = self.analysis.best_within(2 * budget).size  # Single precision may halve its time.
        return None

    def _compiling(self, demand: Demand) -> float:
        return demand.compiling if self.analysis.is_compiled else 0.0

    def _cost(self, size: Size, demand: Demand) -> float:
        timing = self.analysis.timing._replace(columns=demand.columns, solves=self.context.solves)
        saving = saving_by_rounding(timing.saving_in_single(size), self.A, self.context)
        return timing.of_all(size) - saving + self._confirming(demand)


class FormingRung(Rung):
    """The normal equations have no entries until Aᴴ A is formed. The rungs of that matrix then quote anew."""

    preconditioner = NAMED["cholesky"]
    first_part = "formed the normal matrix"

    def __init__(self, candidates: Candidates, A: Normal) -> None:
        super().__init__(candidates)
        terms = A.rectangular.gram_terms
        self.is_sparse = bool(A.sparse_entries)
        self.entries = costs.entries_when_formed(A)
        self.forming = costs.forming_seconds(A, self.context)
        self.size = A.matrix_count * (terms if A.batch_shape and self.is_sparse else self.entries)

    @property
    def name(self) -> str:
        return "forming the normal matrix"

    def least(self, demand: Demand) -> float:
        """A sparse factor costs about as much as multigrid's set-up, at the least."""
        factor = self.A.rows**3 / 3 * self.device.flop
        if self.is_sparse:
            factor = min(factor, constants.SETUP_VISITS * self.entries * self.device.visit)
        return self.forming + self.A.matrix_count * factor + 2 * self._jacobi_step(demand)

    def expected(self, demand: Demand) -> float:
        return self.least(demand) * (constants.DOUBT if self.is_sparse else 1)

    def buy(self, budget: float) -> None:
        if not self.A.backend.fits(int(_BYTES_WHILE_FORMING * self.size)):
            raise Unfit("The normal matrix was not formed, because it would not fit in memory.")
        self.successors = rungs_above_jacobi(self.candidates.formed())
        if not self.successors:
            raise Unfit("The normal matrix is too large for any preconditioner.")


def rungs_above_jacobi(candidates: Candidates) -> list[Rung]:
    """Those that can serve this kind of A at all."""
    A = candidates.A
    rungs: list[Rung] = []
    if A.diagonal is None or not A.total_entries:
        return rungs
    if isinstance(A, Normal):
        return [FormingRung(candidates, A)]
    if isinstance(A, Dense) and A.rows >= constants.NYSTROM_FROM and A.scale_range <= constants.EVEN_DIAGONAL:
        rungs.append(NystromRung(candidates))
    if A.own_rows is not None and not A.batch_shape and A.partition.total > COARSEST:
        rungs.append(MultigridRung(candidates))
    elif A.own_rows is not None and A.comm.distributed:
        rungs.append(LastResort(candidates))
    # Under MPI, each rank would factorise only its own block.
    if not A.comm.distributed and A.total_entries // A.matrix_count <= np.iinfo(INDEX).max:
        if candidates.context.kernels.calls_lapack:
            rungs.append(LapackRung(candidates))
        fronts = FrontsRung(candidates)
        # A matrix whose fronts do not repay compiling is too small for them to beat LAPACK.
        if not candidates.context.kernels.may_compile or fronts.analysis.is_compiled:
            rungs.append(fronts)
    return rungs
