"""The record of a solve's iterations, and the estimates that follow from it."""

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.krylov.lanczos import ritz_values, squared_error
from gpucg.linear.report.monitor import Round


def residual_history(rounds: list[Round], iterations: HostArray, final_norm: HostArray) -> HostArray:
    """Row i holds ‖r‖ after i iterations. From its last iteration on, a column holds its true residual."""
    history = np.tile(final_norm, (iterations.max(initial=0) + 1, 1))
    for run in rounds:
        for step, (squared_norm, _, _) in enumerate(run.steps):
            seen = ~np.isnan(squared_norm) & (run.earlier + step < iterations[run.columns])
            norm = np.ldexp(np.sqrt(squared_norm), run.exponent)
            history[(run.earlier + step)[seen], run.columns[seen]] = norm[seen]
    return history


def estimates(rounds: list[Round], count: int) -> tuple[HostArray, HostArray, HostArray]:
    """By column: the extreme eigenvalues of the scaled M A, and the error's norm in the scaled A."""
    smallest, largest, error = np.full((3, count), np.nan)
    latest = {column: run.preconditioner for run in rounds for column in run.columns}
    for run in rounds:
        log = np.array(run.steps)
        for position, column in enumerate(run.columns):
            _, alpha, rho = log[~np.isnan(log[:, 0, position]), :, position].T
            if len(rho) > 1 and run.preconditioner == latest[column]:
                low, high = ritz_values(alpha[1:], rho)[[0, -1]]
                smallest[column] = np.fmin(smallest[column], low)
                largest[column] = np.fmax(largest[column], high)
                error[column] = np.ldexp(
                    np.sqrt(squared_error(rho, smallest[column])), run.exponent[position]
                )
    return smallest, largest, error
