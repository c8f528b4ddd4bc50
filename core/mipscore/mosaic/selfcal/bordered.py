"""Solve normal equations whose many local unknowns form a band, and whose few global ones form a border around it."""

from typing import Any

import numpy as np

_SMALLEST_BLOCK = 64


class BorderedBand:
    """A Cholesky factor, in dense blocks along the band. The border's prior can be changed without factoring again.

    Parameters
    ----------
    matrix
        Sparse, symmetric and positive definite, with the local unknowns first.
    order
        Of the local unknowns, such that those which share an equation lie near each other.
    """

    def __init__(self, matrix: Any, order: np.ndarray) -> None:
        from scipy.linalg import cholesky, solve_triangular

        self._order = order
        count = len(order)
        rows = matrix.tocsr()[order]
        band = rows[:, order]
        border = rows[:, count:]
        entries = band.tocoo()
        size = max(int(np.abs(entries.row - entries.col).max()), _SMALLEST_BLOCK)
        self._blocks = [slice(start, min(start + size, count)) for start in range(0, count, size)]
        self._diagonal: list[np.ndarray] = []
        self._beside: list[np.ndarray] = []
        """The transpose of the block below each one on the diagonal."""
        beside = np.zeros((0, self._blocks[0].stop))
        for block in self._blocks:
            strip = band[block, block.start : block.stop + size].toarray()
            width = len(strip)
            factor = cholesky(strip[:, :width] - beside.T @ beside, lower=True, check_finite=False)
            beside = (
                solve_triangular(factor, strip[:, width:], lower=True, check_finite=False)
                if strip.size > width**2
                else strip[:, :0]
            )
            self._diagonal.append(factor)
            self._beside.append(beside)
        self._border = self._forward(border.toarray())
        self._schur = matrix[count:, count:].toarray() - self._border.T @ self._border

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        for k, block in enumerate(self._blocks):
            if k:
                columns[block] -= self._beside[k - 1].T @ columns[self._blocks[k - 1]]
            columns[block] = solve_triangular(self._diagonal[k], columns[block], lower=True, check_finite=False)
        return columns

    def solve(self, right: np.ndarray, border_precision: np.ndarray) -> np.ndarray:
        """For the columns of `right`, with `border_precision` added to the diagonal of the global unknowns."""
        from scipy.linalg import solve_triangular

        count = len(self._order)
        local = self._forward(right[self._order])
        solution = np.empty_like(right)
        # Rounding can leave the complement slightly indefinite where the data say nothing.
        schur = self._schur + np.diag(border_precision + 1e-10 * np.abs(np.diag(self._schur)))
        scale = 1 / np.sqrt(np.abs(np.diag(schur)))[:, None]
        solution[count:] = scale * np.linalg.solve(
            scale * schur * scale.T, scale * (right[count:] - self._border.T @ local)
        )
        local -= self._border @ solution[count:]
        for k, block in reversed(list(enumerate(self._blocks))):
            if k + 1 < len(self._blocks):
                local[block] -= self._beside[k] @ local[self._blocks[k + 1]]
            local[block] = solve_triangular(self._diagonal[k], local[block], lower=True, trans="T", check_finite=False)
        solution[self._order] = local
        return solution
