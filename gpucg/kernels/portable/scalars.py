"""The table of CG's scalars, for the portable kernels."""

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, HostArray
from gpucg.kernels import scalar_rules
from gpucg.kernels.scalars import LOGGED, Row, log_row


class PortableScalars:
    """The table as a list of array-API vectors."""

    def __init__(self, backend: Backend, table: HostArray) -> None:
        self.backend = backend
        device_table = backend.cast(table, backend.sum_dtype)
        self.rows = [device_table[index, :] for index in range(len(table))]
        self._step = int(table[Row.STEPS].max(initial=-1))

    def __getitem__(self, row: Row) -> Array:
        return self.rows[row]

    def read(self) -> HostArray:
        return np.asarray(self.backend.to_numpy(self.backend.xp.stack(self.rows)), dtype=np.float64)

    def update_alpha(self, curvature: Array) -> None:
        scalar_rules.update_alpha(self.rows, 1, 0, curvature)

    def update_beta(self, squared_norm: Array, rho: Array) -> None:
        scalar_rules.update_beta(self.rows, 1, 0, squared_norm, rho)
        self._step += 1
        if len(self.rows) > Row.LOG:
            first = log_row(self._step)
            self.rows[first : first + len(LOGGED)] = [self.rows[row] for row in LOGGED]

    def predict(self, sums: Array) -> None:
        squared_norm, rho, curvature, sz, st = self.backend.xp.unstack(sums)
        self.update_beta(squared_norm, rho)
        self.update_alpha(curvature)
        scalar_rules.predict_beta(self.rows, 1, 0, rho, sz, st)


class FlatScalars:
    """The table of a few columns as a flat list, since Python's numbers are faster than short arrays."""

    def __init__(self, table: HostArray) -> None:
        self.table: list[float] = table.ravel().tolist()
        self.columns = table.shape[1]
        self.logging = len(table) > Row.LOG

    def __getitem__(self, row: int) -> HostArray:
        return np.array(self.table[row * self.columns : (row + 1) * self.columns])

    def read(self) -> HostArray:
        return np.array(self.table).reshape(-1, self.columns)

    def update_alpha(self, curvature: HostArray) -> None:
        for column, value in enumerate(curvature.tolist()):
            scalar_rules.update_alpha(self.table, self.columns, column, value)

    def update_beta(self, squared_norm: HostArray, rho: HostArray) -> None:
        for column, (first, second) in enumerate(zip(squared_norm.tolist(), rho.tolist(), strict=True)):
            scalar_rules.update_column_scalars(
                self.table, self.columns, column, scalar_rules.RESIDUAL, first, second, self.logging
            )

    def predict(self, sums: HostArray) -> None:
        for column, five in enumerate(sums.T.tolist()):
            scalar_rules.predict_column_scalars(self.table, self.columns, column, self.logging, *five)
