"""``M="auto"``: renting steps, or buying a preconditioner, with advice (Purohit, Svitkina and Kumar 2018)."""

import copy
import math

import numpy as np

from gpucg import clock
from gpucg.kernels.costs import COMPILING_PRICE, FORECAST_OF_MATRIX
from gpucg.kernels.select import Compiling
from gpucg.linear.auto import constants
from gpucg.linear.auto.forecast import Prognosis, steps_by_structure
from gpucg.linear.auto.rungs import Demand, Indefinite, LeftRung, Rung, Unfit
from gpucg.linear.result import Decision
from gpucg.preconditioners import costs
from gpucg.preconditioners.candidates import NAMED, Built, Candidates
from gpucg.preconditioners.outlook import outlook

JACOBI = NAMED["jacobi"]
_WENT_ON = "went on"


class Ladder:
    """A solve starts with Jacobi, and takes a look before its first step and after each budget of steps.

    All costs are modelled seconds for the columns that are still to be solved, so the choice repeats.

    1. The forecast tells what going on would cost. The cheapest rung is bought if it should cost less.
    2. Otherwise a rung is bought once the present one has spent `OVERRULE` times its least cost, or that
       many times more if it seems to be past halfway. So wrong advice loses only a bounded factor.
    3. The factor's ordering is bought first, within a budget, and then the look is taken again. If it is a
       quick one, rule 2 buys it once twice its price has been spent.
    4. A rung that has been left stays on the ladder, at the rate that it showed. An exact M is never left.
    5. A rung that does not fit, or that A defeats, is taken off, and the present one goes on.
    6. Costs are those on the tuned kernels. Until these are bought, a rung that needs them costs their price
       more, and going on costs its rent more, up to that price. A rent that is sure to be larger buys them.
    """

    def __init__(self, candidates: Candidates, M: Built, rungs: list[Rung], compiling: Compiling) -> None:
        self.candidates = candidates
        self.compiling = compiling
        self.M = M
        self.rungs = rungs
        self.decisions: list[Decision] = []
        self.notes: list[str] = []  # They tell the user of the rungs that were taken off.
        self.later_columns = 0  # Those of the chunks to come.
        self._spent = 0.0  # On the present rung.

    def copy(self, compiling: Compiling) -> "Ladder":
        """Each solve of a Solver starts from where its rehearsal has ended."""
        rungs = [copy.copy(rung) for rung in self.rungs] if self.is_open else []
        ladder = Ladder(self.candidates, self.M, rungs, compiling)
        ladder.decisions = list(self.decisions)
        ladder.notes = list(self.notes)
        return ladder

    def take_again(self, earlier: Built) -> None:
        """Buy the rung that an earlier matrix on this pattern has ended on."""
        for rung in [rung for rung in self.rungs if rung.preconditioner == earlier.source]:
            while rung in self.rungs:
                M, _ = self._buy(rung, math.inf, "")
                if M:
                    self._take(M)

    @property
    def is_open(self) -> bool:
        """Whether a look could change anything."""
        return bool(self.rungs) and not (self.M.operator and self.M.operator.is_exact)

    def charge(self, steps: int, columns: int) -> None:
        self._spent += steps * (self._step(columns) + self._rent(columns))

    def budget(self, prognosis: Prognosis, patience: int) -> float:
        """The steps of this round after which the next look is due. Before that, no rung could win."""
        demand = self._demand(prognosis)
        least = min((rung.least(demand) for rung in self.rungs), default=math.inf)
        step = self._step(demand.columns) + self._rent(demand.columns)
        if least > patience * step:  # The round is given up before any rung could pay.
            return math.inf
        foreseeable = constants.DOUBT * least / (constants.FORESIGHT * step)
        # The steps between two looks must cost more than a look, which is a fraction of a trial.
        worthwhile = self.candidates.context.solves * self._trial() / (constants.OVERRULE * step)
        further = max(constants.LEAST_BUDGET, worthwhile)
        return max(foreseeable, constants.BUDGET_GROWTH * prognosis.steps, prognosis.steps + further)

    def look(self, prognosis: Prognosis, iteration: int | None, is_hopeless: bool = False) -> bool:
        """Whether `M` has changed. If the present one `is_hopeless`, any other is worth its cost."""
        demand = self._demand(prognosis)
        # Even an easy system takes some steps, and uncompiled ones are dear.
        least_rent = constants.FEW_STEPS_PER_DIGIT * demand.digits * self._rent(demand.columns)
        prognosis = self._with_structure(prognosis, demand, min(least_rent, demand.compiling))
        steps_left = float(prognosis.steps_left.max())
        rent = steps_left * self._rent(demand.columns) if self.compiling.is_open else 0.0
        rent = rent if prognosis.steps else max(rent, least_rent)
        going_on = math.inf if is_hopeless else self._cost_of_going_on(prognosis, min(rent, demand.compiling))
        while True:
            least = {rung: rung.least(demand) for rung in self.rungs}
            expected = self._expectations(least, demand, going_on)
            is_advised = any(constants.DOUBT * seconds < going_on for seconds in expected.values())
            eligible = [rung for rung in expected if is_advised or self._is_overdue(rung, demand, going_on)]
            eligible = [rung for rung in eligible if expected[rung] < math.inf]
            choice = min(eligible, key=lambda rung: rung.risk() * expected[rung], default=None)

            quotes = tuple((rung.name, least[rung], expected.get(rung)) for rung in self.rungs)
            decision = Decision(
                iteration=iteration,
                preconditioner=self.M.name,
                columns=demand.columns,
                digits_left=demand.digits,
                steps_left=steps_left,
                spent=self._spent,
                going_on=going_on,
                quotes=quotes,
                outcome=_WENT_ON,
            )
            if choice is None:
                # A's structure understates the steps, whereas a forecast may well overstate them.
                if rent > demand.compiling * (constants.OVERRULE if prognosis.steps else 1):
                    self.compiling.buy()
                self._record(decision)
                return False
            reason = "as the cheapest" if is_advised else "since so much had been spent"
            M, outcome = self._buy(choice, max(going_on, self._spent), reason)
            self._record(decision._replace(outcome=outcome))
            if M:
                self._move_to(M, prognosis, is_hopeless)
                return True

    def _expectations(self, least: dict[Rung, float], demand: Demand, going_on: float) -> dict[Rung, float]:
        """Only a rung that could be bought is asked what it expects, which takes a look at A."""
        bound = max(going_on, self._spent / constants.OVERRULE)
        expected = {}
        for rung in sorted(least, key=least.__getitem__):
            if least[rung] < bound:
                expected[rung] = rung.expected(demand)
                if constants.DOUBT * expected[rung] < going_on:
                    bound = min(bound, rung.risk() * expected[rung])
        return expected

    def _is_overdue(self, rung: Rung, demand: Demand, going_on: float) -> bool:
        is_halfway = going_on < self._spent
        times = constants.OVERRULE**2 if is_halfway else constants.OVERRULE
        return self._spent > times * rung.stake(demand) and not isinstance(rung, LeftRung)

    def _with_structure(self, prognosis: Prognosis, demand: Demand, least_rent: float) -> Prognosis:
        """Before Jacobi's first step, a sparse A may show that it would take many. A stack counts as easy."""
        A = self.candidates.A
        if prognosis.steps or self.M.source is not JACOBI or (A.own_rows is None and not A.batch_shape):
            return prognosis
        if A.batch_shape:
            few_steps = np.minimum(constants.FEW_STEPS_PER_DIGIT * prognosis.digits_left, A.rows)
            return prognosis._replace(steps_left=few_steps)
        trial = (self._trial() + least_rent) / constants.DOUBT
        if any(rung.least(demand) < trial and rung.expected(demand) < trial for rung in self.rungs):
            return prognosis  # That settles it without a look.
        steps = steps_by_structure(outlook(A, self.candidates.context), prognosis.digits_left)
        return prognosis._replace(steps_left=steps)

    def _trial(self) -> float:
        A = self.candidates.A
        calls = constants.TRIAL_CALLS * costs.costs_for(A, self.candidates.context).call
        return calls + FORECAST_OF_MATRIX * A.matrix_count

    def _buy(self, rung: Rung, budget: float, reason: str) -> tuple[Built | None, str]:
        name = rung.name
        try:
            with clock.phase(clock.SET_UP):
                M = rung.buy(budget)
        except MemoryError:
            if self.candidates.A.comm.distributed:
                raise
            note = f"{rung.preconditioner.name!r} was dropped, because it did not fit in memory."
        except Indefinite as error:
            note = str(error)
            self.rungs = [rung]
        except Unfit as error:
            note = str(error)
        else:
            if M or rung.successors:
                self.rungs.remove(rung)
                self.rungs += rung.successors
            return M, f"took {name} {reason}" if M else f"{rung.first_part} {reason}"
        self.rungs.remove(rung)
        if note not in self.notes:
            self.notes.append(note)
        return None, f"tried {name}. {note[:-1]}"

    def _move_to(self, M: Built, prognosis: Prognosis, was_hopeless: bool) -> None:
        if prognosis.steps and not was_hopeless:
            rate = float(np.max(prognosis.steps_left) / max(np.max(prognosis.digits_left), 1e-3))
            self.rungs.append(LeftRung(self.candidates, self.M, self.candidates.A.comm.max(rate)))
        self._take(M)

    def _take(self, M: Built) -> None:
        self.M = M
        self._spent = 0.0
        if M.is_compiled:
            self.compiling.buy()

    def _record(self, decision: Decision) -> None:
        """Of the looks in a row that changed nothing, only the last is kept."""
        if self.decisions and self.decisions[-1].outcome == _WENT_ON:
            self.decisions.pop()
        self.decisions.append(decision)

    def _demand(self, prognosis: Prognosis) -> Demand:
        digits = self.candidates.A.comm.max(float(prognosis.digits_left.max()))
        # Ranks must all choose alike, whatever their kernels.
        price = COMPILING_PRICE if self.compiling.is_open and not self.candidates.A.comm.distributed else 0.0
        columns = len(prognosis.digits_left) + self.later_columns
        return Demand(columns, max(digits, 1.0), self.candidates.context.solves * price)

    def _cost_of_going_on(self, prognosis: Prognosis, rent: float) -> float:
        """Columns leave as they finish, so each pays for its own steps, and the slowest for reading A."""
        A = self.candidates.A
        if not (prognosis.steps or A.comm.any(bool(np.count_nonzero(prognosis.steps_left)))):
            return self._trial() + rent
        running = len(prognosis.steps_left)
        column_steps = prognosis.steps_left.sum() + self.later_columns * (
            prognosis.steps + prognosis.steps_left.mean()
        )
        step = self._step(running)
        per_column = self._step(running + 1) - step
        shared = step - running * per_column
        seconds = A.comm.max(float(column_steps * per_column + prognosis.steps_left.max() * shared))
        return rent + (seconds if prognosis.steps else max(seconds, self._trial()))

    def _step(self, columns: int) -> float:
        return costs.step_seconds(self.candidates.A, self.candidates.context, columns, self.M.operator)

    def _rent(self, columns: int) -> float:
        """That of one step in every solve that is expected."""
        A = self.candidates.A
        if not self.compiling.is_open or A.comm.distributed:
            return 0.0
        return self.candidates.context.solves * costs.rent_of_step(A, columns, self.M.operator)
