"""A Cholesky factor as the preconditioner, so that CG confirms and refines a direct solve."""

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpucg.arguments import check_choice
from gpucg.backends.storage import FLOAT32, epsilon
from gpucg.factor.analysis import DISSECTION, MINIMUM_DEGREE, Analysis
from gpucg.factor.base import Form
from gpucg.factor.graph import INDEX
from gpucg.factor.size import Size, Timing, guess_flops, suits_potrf
from gpucg.forking import COMPILING
from gpucg.kernels.costs import COMPILING_PRICE
from gpucg.kernels.host_loops import HostLoops
from gpucg.kernels.select import compiled_for
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners import costs
from gpucg.preconditioners.base import Preconditioner, SetupContext
from gpucg.preconditioners.factorising import no_room, sound_factor, sparse_entries
from gpucg.preconditioners.jacobi import Jacobi

if TYPE_CHECKING:
    from gpucg.factor.lapack.survey import Survey

_LARGE_ANALYSIS = 0.012  # Seconds. A survey takes about a third as long.
_TREE_LIKE = 3.5  # Entries in a row. A tree has 3.
_THIN = 400  # The flops for each row, below which a large matrix may well have a narrow band.
_SMALL_BALL = 1000  # So many nodes show that, and the search may not be compiled.


@dataclass(frozen=True)
class Cholesky(Preconditioner):
    """A sparse or dense Cholesky factor of a stored matrix, or of each matrix of a stack.

    On the CPU, a dense, small or thin matrix goes to LAPACK or SuperLU, and on a GPU a large dense one goes
    to cuSOLVER. Otherwise the method is multifrontal (Liu 1992). A may be semidefinite. With `comm`, each
    rank factorises its own diagonal block. If the factor does not fit in memory, a MemoryError gives its
    size before any is taken.

    Parameters
    ----------
    ordering : {"auto", "minimum-degree", "nested-dissection"}
        The order of the multifrontal method: that of Amestoy, Davis and Duff (1996), or nested dissection.
        ``"auto"`` starts with the likelier one, and tries the other too if the factor is large and A does not
        prove to be a mesh. For a sparse matrix, naming one rules out LAPACK and SuperLU.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> A = gpucg.gallery.poisson((60, 60))
    >>> int(gpucg.solve(A, np.ones(3600), M=gpucg.preconditioners.Cholesky()).iterations)
    1
    """

    name = "cholesky"
    ordering: str = "auto"

    def __post_init__(self) -> None:
        check_choice("ordering", self.ordering, ("auto", MINIMUM_DEGREE, DISSECTION))

    def rent(self, A: Operator, context: SetupContext) -> float:
        if A.diagonal is None or not (A.rows and A.matrix_count):
            return 0.0
        form = self._form(A, context)
        return math.inf if isinstance(form, Analysis) and form.timing.is_tuned else 0.0

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        if A.diagonal is None:
            raise ValueError(
                "M is 'cholesky', which needs the entries of A, but A is an operator; "
                "use 'chebyshev', 'nystrom' or your own M."
            )
        if not (A.rows and A.matrix_count):
            return Jacobi().build(A, context)
        entries = A.entries // A.matrix_count
        if entries > np.iinfo(INDEX).max:
            raise no_room(f"A has {entries:,} entries, and the limit is 2**31 - 1")
        factor = sound_factor(self._form(A, context), A, context)
        if not factor.is_complete:  # The fronts take any number of null pivots in their stride.
            del factor
            fronts = CholeskyByFronts()
            kernels = compiled_for(context.kernels, fronts.rent(A, context))
            return fronts.build(A, replace(context, kernels=kernels))
        if factor.is_exact and A.matrix and context.solves == 1:
            A.matrix.transient = True  # A few products do not repay packing it.
        return factor

    def settled(self, A: Operator, context: SetupContext) -> "Cholesky":
        """The same choice of a form, as the ladder's rungs name it."""
        if isinstance(self._form(A, context), Analysis):
            return CholeskyByFronts(self.ordering)
        return CholeskyByLapack(self.ordering)

    def _form(self, A: Operator, context: SetupContext) -> Form:
        """The quickest, with the price of compiling. The first choice for a pattern stands."""
        key = self, *_setting(A, context)
        if key not in context.of_pattern:
            context.of_pattern[key] = self._quickest_form(A, context)
        form: Form = context.of_pattern[key]
        return form

    def _quickest_form(self, A: Operator, context: SetupContext) -> Form:
        analysis = analysis_of(self.ordering, A, context)
        if not context.kernels.calls_lapack or (self.ordering != "auto" and analysis.pattern):
            return analysis
        plan = survey_of(A, context).plan
        if plan is None:
            return analysis
        timing = analysis.timing
        seconds = plan.seconds(timing)
        if context.kernels.may_compile and analysis.is_compiled:
            seconds -= COMPILING_PRICE
        # Guessing the size of the fronts takes a look at A, which may have to be compiled.
        if seconds < analysis.seconds + timing.of_all(Size.guessed(A.rows, 0.0)):
            return plan
        is_quicker = seconds < analysis.guessed_seconds + timing.of_all(analysis.guessed_size)
        return plan if is_quicker and A.backend.fits(plan.memory(A.dtype)) else analysis


class CholeskyByLapack(Cholesky):
    def _form(self, A: Operator, context: SetupContext) -> Form:
        return survey_of(A, context).plan or analysis_of(self.ordering, A, context)


class CholeskyByFronts(Cholesky):
    def _form(self, A: Operator, context: SetupContext) -> Form:
        return analysis_of(self.ordering, A, context)


def analysis_of(ordering: str, A: Operator, context: SetupContext) -> Analysis:
    key = ordering, *_setting(A, context)
    if key not in context.of_pattern:
        pattern = sparse_entries(A)
        context.of_pattern[key] = Analysis(A.rows, pattern, ordering, context.kernels, _timing(A, context))
    analysis: Analysis = context.of_pattern[key]
    return analysis


def _setting(A: Operator, context: SetupContext) -> tuple[object, ...]:
    """What a form depends on, besides the pattern."""
    return A.dtype.kind, A.batch_shape, context.kernels.backend, context.kernels.fuses_fronts


def survey_of(A: Operator, context: SetupContext) -> "Survey":
    key = "survey", A.dtype.kind, A.batch_shape
    if key not in context.of_pattern:
        analysis = analysis_of("auto", A, context)
        pattern = sparse_entries(A)
        is_promising = functools.partial(_is_worth_surveying, analysis, HostLoops(context.kernels))
        context.of_pattern[key] = _survey_class()(A.rows, pattern, analysis.timing, is_promising)
    survey: Survey = context.of_pattern[key]
    return survey


def _is_worth_surveying(analysis: Analysis, loops: HostLoops) -> bool:
    """A survey would delay the tuned fronts of a large matrix, so only a thin or tree-like one gets it."""
    if not (analysis.pattern and analysis.timing.is_tuned and analysis.seconds > _LARGE_ANALYSIS):
        return True
    if not loops.is_compiled and analysis.entries < _TREE_LIKE * analysis.n:
        return True
    if np.diff(analysis.pattern[0]).max() > 2 * _THIN**0.5 + 1:  # No narrow band holds that row.
        return False
    return guess_flops(*analysis.pattern, loops, _SMALL_BALL) < _THIN * analysis.n


@functools.cache
def _survey_class() -> "type[Survey]":
    """It imports SciPy's linear algebra, which `import gpucg` must not wait for."""
    with COMPILING:
        from gpucg.factor.lapack.survey import Survey

    return Survey


def saving_by_rounding(saving_in_single: float, A: Operator, context: SetupContext) -> float:
    """The seconds that the faster precision takes less than double."""
    may_be_single = context.may_round or epsilon(A.dtype) == epsilon(FLOAT32)
    return max(saving_in_single, 0.0) if may_be_single else 0.0


def _timing(A: Operator, context: SetupContext) -> Timing:
    is_fused = context.kernels.fuses_fronts
    return Timing(
        costs=context.kernels.costs,
        is_tuned=context.kernels.runs_host_loops,
        is_complex=A.dtype.kind == "c",
        matrices=A.matrix_count,
        columns=costs.columns_per_solve(A, context),
        solves=context.solves,
        is_fused=is_fused,
        is_by_potrf=is_fused and sparse_entries(A) is None and suits_potrf(A.rows, A.matrix_count),
    )
