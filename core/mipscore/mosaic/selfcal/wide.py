"""Fit the wide faults and the wide sky at once, to the residuals of blocks of pixels.

These can pass for each other, so taking turns would never settle them. The unknowns are changes of the sky's nodes,
of the frames' own offsets, and of the coefficients of the terms, in that order.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.selfcal.bordered import BorderedBand
from mipscore.mosaic.selfcal.model import Fault, Schedule
from mipscore.mosaic.selfcal.nodes import Nodes
from mipscore.mosaic.selfcal.sky import Sky
from mipscore.mosaic.selfcal.terms import (
    OUTLIER,
    Kind,
    Sparse,
    Term,
    flat_of_aor,
    make_terms,
    one_per_row,
    tilt_of_rows,
)
from mipscore.robust import MEDIAN_SQUARE, divide

DRAWS = 6
"""From the posterior. They tell how far the data decide each term, and give the error of the map."""
_FREE = 1e6
"""A variance that leaves a coefficient unconstrained, over that of a block's noise."""
_ABSENT = 1e-12
"""The share of its variance that a term keeps if the data do not show it."""
_LEAST_FLAT = 3e-4
"""The rms of a smooth flat error that the sky's model and the latents can mimic, however many frames there are."""
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class _Equations:
    """The normal equations, which stay good enough for a few passes."""

    rows: Sparse
    """The effect on each block of the nodes, and of the values of each kind."""
    expand: Sparse
    """From the unknowns to those values."""
    weight: np.ndarray
    roughness: Sparse
    own_precision: np.ndarray
    """Of the frames' own offsets."""
    factor: BorderedBand
    draws: np.ndarray
    """(unknown, draw): the right-hand sides of simulated noise and sky."""


class WideFit:
    """Call `solve` after each pass over the frames. `saturated` (DCE,) marks the frames whose offsets are free."""

    def __init__(
        self,
        schedule: Schedule,
        cells: Cells,
        *,
        side: int,
        wanted: Collection[Fault],
        saturated: np.ndarray,
        significance: float,
    ) -> None:
        self._schedule = schedule
        self._shape = cells.live.shape
        self._saturated = saturated[schedule.frames]
        self._significance = significance
        starts = [np.arange(0, size, side) for size in self._shape]
        self._centres = [
            (each + np.minimum(each + side, size) - 1) / 2 for each, size in zip(starts, self._shape, strict=True)
        ]
        pixels = np.add.outer(self._centres[0].astype(int) * self._shape[1], self._centres[1].astype(int)).ravel()
        self.nodes = Nodes(cells, cells.take_pixels(pixels)[schedule.frames], side)
        self._has_offsets = "offsets" in wanted
        self.own = Term("offsets", "offset", one_per_row(schedule.frames, width=len(schedule.aor)).T.tocsr())
        """Each frame's own offset."""
        self._own_scale = np.ones(len(schedule.frames))
        self.terms = make_terms(schedule, wanted, self._centres, self._shape)
        self._noise = np.nan
        self._noise_factor = 1.0
        self._trust: np.ndarray | float = 1.0
        self._equations: _Equations | None = None

    def values(self, fault: Fault | None, kind: Kind) -> np.ndarray:
        """(DCE,): what the terms of this fault and kind add up to."""
        terms = [term for term in (self.own, *self.terms) if (term.fault, term.kind) == (fault, kind)]
        return sum((term.basis @ term.coefficients for term in terms), np.zeros(len(self._schedule.aor)))

    def flat(self) -> np.ndarray:
        """(AOR, y, x): the smooth error of the flat, as a fraction."""
        flat = np.zeros((self._schedule.aors, *self._shape))
        for term in self.terms:
            if term.at_pixels:
                along_y, along_x = term.at_pixels
                modes = term.coefficients.reshape(-1, along_y.shape[1], along_x.shape[1])
                flat += (along_y @ modes @ along_x.T)[flat_of_aor(self._schedule)]
        return flat - flat.mean(axis=(1, 2), keepdims=True)

    def _design(self, light: np.ndarray) -> tuple[Sparse, Sparse]:
        """`_Equations.rows` and `expand`, given the sky in each block."""
        from scipy.sparse import block_array, hstack, identity

        schedule = self._schedule
        blocks = len(self._centres[0]) * len(self._centres[1])
        count = len(schedule.aor)
        dce = np.repeat(schedule.frames, blocks)
        block = np.tile(np.arange(blocks), len(schedule.frames))
        height = tilt_of_rows(self._centres[0], self._shape[0])[block // len(self._centres[1])]
        by_kind = {
            "offset": one_per_row(dce, width=count),
            "tilt": one_per_row(dce, height, width=count),
            "gain": one_per_row(dce, light, width=count),
            "flat": one_per_row(schedule.aor[dce] * blocks + block, light, width=schedule.aors * blocks),
        }
        terms = self.own, *self.terms
        kinds = list(dict.fromkeys(term.kind for term in terms))
        grid: list[list[Sparse]] = [[identity(len(self.nodes)), *(None for _ in terms)]]
        grid += [[None, *(term.basis if term.kind == kind else None for term in terms)] for kind in kinds]
        rows = hstack([self.nodes.on_blocks, *(by_kind[kind] for kind in kinds)], format="csr")
        return rows, block_array(grid, format="csr")

    def _set_first_variances(self, scatter: float, light: float) -> None:
        """Generous ones, from the variance of the blocks' residuals and the typical sky."""
        for term in (self.own, *self.terms):
            size = term.first_share * max(10 * self._noise, scatter) if term.fault else _FREE * self._noise
            term.variance = size / max(light**2, self._noise) if term.kind in ("gain", "flat") else size

    def _own_variances(self) -> np.ndarray:
        if not self._has_offsets:
            return np.full(len(self._saturated), _ABSENT * self._noise)
        variance = self.own.variance * np.where(self.own.shown | (self._own_scale > 1), self._own_scale, _ABSENT)
        # A saturated source upsets the droop correction of its whole frame.
        return np.where(self._saturated, _FREE * self._noise, variance)

    def _factor(self, weight: np.ndarray, light: np.ndarray, sky: Sky, freedom: float) -> _Equations:
        from scipy.sparse import block_diag, diags_array

        rows, expand = self._design(light)
        weight = weight * self._trust / self._noise_factor
        roughness = self.nodes.roughness(sky, freedom)
        own_precision = 1 / self._own_variances()
        nodes = len(self.nodes)
        # The ridge holds the nodes that no measurement reaches.
        sky_prior = roughness.T @ roughness + diags_array(np.full(nodes, 1e-4 / (_FREE * self._noise)))
        others = np.pad(own_precision, (0, expand.shape[1] - nodes - len(own_precision)))
        weighted = rows.T.multiply(weight).tocsr()
        matrix = expand.T @ (weighted @ rows) @ expand + block_diag([sky_prior, diags_array(others)])
        order = np.argsort(np.concatenate([self.nodes.places, self.nodes.frame_places]), kind="stable")
        rng = np.random.default_rng(0)
        draws = expand.T @ (rows.T @ (np.sqrt(weight)[:, None] * _signs(rng, len(weight))))
        draws[:nodes] += roughness.T @ _signs(rng, roughness.shape[0])
        return _Equations(rows, expand, weight, roughness, own_precision, BorderedBand(matrix.tocsr(), order), draws)

    def solve(self, blocks: np.ndarray, sky: Sky, *, freedom: float, afresh: bool) -> float:
        """Move the coefficients to fit `Residuals.blocks`, which their present values have left on this `sky`.

        Parameters
        ----------
        freedom
            Scales the variance of the sky's curvature.
        afresh
            Whether to weigh the blocks and factor the equations anew.

        Returns
        -------
        float
            The rms change of the faults, in MJy/sr.
        """
        total, weight, light = blocks[self._schedule.frames].reshape(-1, blocks.shape[-1]).T.astype(float)
        seen = weight > 0
        residuals = divide(total, weight, fill=0)
        light = divide(light, weight, fill=0)
        if np.isnan(self._noise):
            self._noise = 1 / float(np.median(weight[seen]))
            self._set_first_variances(float(np.median(residuals[seen] ** 2)), float(np.median(light[seen])))
        if afresh or self._equations is None:
            self._equations = None  # to free its memory first
            self._equations = self._factor(weight, light, sky, freedom)
        equations = self._equations
        nodes = len(self.nodes)
        # Column 0 is for the data. Each other column gives a draw of the error.
        right = np.column_stack(
            [equations.expand.T @ (equations.rows.T @ (equations.weight * residuals)), equations.draws]
        )
        now = np.nan_to_num(self.nodes.map_of(sky)[0].ravel()[self.nodes.used]).astype(float)
        right[:nodes, 0] -= equations.roughness.T @ (equations.roughness @ now)
        self._solution = self._solve_and_measure(equations, right, afresh=afresh)
        change = equations.rows @ (equations.expand @ self._solution[:, 0])
        squares = weight * (residuals - change) ** 2
        self._noise_factor = max(float(np.median(squares[seen])) / MEDIAN_SQUARE, 1.0)
        self._trust = 1 / (1 + (squares / (OUTLIER**2 * self._noise_factor)) ** 2)
        return float(np.std((change - self.nodes.on_blocks @ self._solution[:nodes, 0])[seen]))

    def _solve_and_measure(self, equations: _Equations, right: np.ndarray, *, afresh: bool) -> np.ndarray:
        """Correct the terms' variances a few times, and then solve without those that the data do not show."""
        nodes = len(self.nodes)
        terms = self.own, *self.terms
        ends = np.cumsum([len(term.coefficients) for term in terms])
        before = np.concatenate([term.coefficients for term in terms])
        signs = _signs(np.random.default_rng(1), len(before))
        # A term at the edge of significance would come and go for ever.
        kept = [term.shown and not afresh for term in terms]
        for done in range(_ROUNDS + 1):
            last = done == _ROUNDS
            variances = [term.variance * (_ABSENT if last and not term.shown else 1) for term in self.terms]
            border = 1 / np.repeat(variances, np.diff(ends))
            precision = np.concatenate([equations.own_precision, border])
            wanted = right.copy()
            wanted[nodes:] += np.column_stack([-precision * before, np.sqrt(precision)[:, None] * signs])
            solution = equations.factor.solve(wanted, border)
            after = before + solution[nodes:, 0]
            squares = np.split(after**2 * precision, ends[:-1])
            decided = np.split(1 - precision * np.mean(solution[nodes:, 1:] ** 2, axis=1), ends[:-1])
            if last:
                break
            for k, term in enumerate(terms[2:], start=2):
                term.measure(squares[k], decided[k], self._significance)
                if term.kind == "flat":
                    term.shown &= bool(np.std(term.basis @ after[ends[k - 1] : ends[k]]) > _LEAST_FLAT)
                term.shown |= kept[k]
        for term, coefficients in zip(terms, np.split(after, ends[:-1]), strict=True):
            term.coefficients = coefficients if term.shown or term is self.own else np.zeros_like(coefficients)
        absent = equations.own_precision * self._noise > 1 / np.sqrt(_ABSENT)
        self.own.coefficients[absent] = 0
        if afresh and self._has_offsets and self.own.shown:
            usual = ~self._saturated & (self._own_scale == 1)
            self.own.measure(squares[0][usual], decided[0][usual], self._significance)
            self._own_scale = np.maximum(self.own.coefficients**2 / (OUTLIER**2 * self.own.variance), 1)
        return solution

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """(draw, y, x) on the nodes: errors that the wide faults may have left in the map, MJy/sr; and the weight."""
        equations = self._equations
        assert equations is not None
        nodes = self.nodes
        errors = self._solution[:, 1:].copy()
        errors[: len(nodes)] = 0
        in_blocks = equations.rows @ (equations.expand @ errors)
        images = np.zeros((DRAWS + 1, nodes.shape[0] * nodes.shape[1]))
        images[:, nodes.used] = (
            nodes.on_blocks.T @ (equations.weight[:, None] * np.pad(in_blocks, ((0, 0), (0, 1)), constant_values=1))
        ).T
        maps = images.reshape(-1, *nodes.shape)
        return divide(maps[:-1], maps[-1], fill=0), maps[-1]


def _signs(rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, draw): ±1. Signs give variances with less scatter than normal draws."""
    return rng.integers(0, 2, (count, DRAWS)) * 2.0 - 1
