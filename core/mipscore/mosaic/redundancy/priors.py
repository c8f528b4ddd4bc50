"""The variances that the sky and the drifts are expected to have, level by level, and how the data correct them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mipscore.mosaic.redundancy.roughness import Roughness, around, measure_roughness
from mipscore.mosaic.redundancy.solving.basis import Level
from mipscore.mosaic.redundancy.tuning import TUNING, Ladder

_SPLINE_VARIANCE = 0.55
"""Of a curve whose coefficients have a variance of 1."""


@dataclass(frozen=True, eq=False)
class Options:
    knot_spacing: float
    """s."""
    anchor: Literal["auto", "always", "never"]
    """Whether the diffuse sky is measured, flat or free."""
    keep_gradient: bool
    drift: bool
    threshold: float
    margin: float
    """These two are for `measure_roughness`."""
    drawn: np.ndarray | None = None
    """A map of the cells: 1 where the user has marked a source, and −1 for blank sky."""


class Priors:
    """For the levels of the sky, of each series' own drift, and of the drift that an AOR's series have in common."""

    def __init__(
        self, sky: list[Level], own: list[Level], common: list[Level], *, flash: slice, options: Options
    ) -> None:
        self._flash = flash
        self._levels = {"sky": sky, "own": own, "common": common}
        self._options = options
        self._sizes: dict[str, np.ndarray] = {}
        self._series_factor = np.ones(own[0].shape[0])
        self._source_factor = np.ones(sky[0].nodes.stop, np.float32)
        self._drawn = [np.zeros(1, np.float32)] * len(sky)
        if options.drawn is not None:
            drawn = np.pad(options.drawn, 1, mode="edge")
            for index, level in enumerate(sky):
                drawn = _coarsened(drawn, level)
                self._drawn[index] = drawn.ravel()

    def set_from_map(self, image: np.ndarray, weight: np.ndarray, *, noise: float, free: float) -> None:
        """Measure the roughness of a (y, x) map of the cells, which sets the priors on sources.

        Parameters
        ----------
        noise
            The variance of a typical sample, in (MJy/sr)².
        free
            A variance large enough to leave the sky unconstrained.
        """
        self._rough = measure_roughness(
            image,
            weight,
            levels=len(self._levels["sky"]),
            threshold=self._options.threshold,
            margin=self._options.margin,
        )
        self._free = free
        self._noise = noise
        self._sizes = self._sizes or _first_sizes(self._rough, noise, len(self._levels["own"]))

    def cell_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """(y, x): of each cell's own value, and of the samples about it."""
        excess = self._rough[0].excess[1:-1, 1:-1]
        drawn = self._options.drawn
        extra = TUNING.in_cell * excess
        if self._options.anchor == "never":
            extra = extra + self._free
        elif drawn is not None:
            extra = np.where(drawn >= 0, extra, 0) + np.where(drawn > 0, self._free, 0)
        return (self._sizes["cell"][0] + extra).astype(np.float32), TUNING.sampling * excess

    def variances(self, *, widened: bool) -> np.ndarray:
        """(node,): of each coefficient. If `widened`, the widest sky is allowed more than was learned for it."""
        options = self._options
        sky, own, common = self._levels.values()
        usual, extra = np.zeros((2, self._flash.stop), np.float32)
        sky_sizes = self._sizes["sky"]
        if widened:
            sky_sizes = sky_sizes * TUNING.widening ** np.maximum(np.arange(len(sky)) - TUNING.widen_above, 0)
        for level, size, rough, drawn in zip(sky, sky_sizes, self._rough[1:], self._drawn, strict=True):
            marked_blank = drawn <= -0.5
            marked_source = drawn > 0.7
            if options.anchor != "always":
                usual[level.nodes] = np.where(marked_blank, 0, size)
            on_sources = TUNING.per_roughness * rough.excess.ravel() * self._source_factor[level.nodes]
            extra[level.nodes] = np.where(marked_blank, 0, on_sources)
            extra[level.nodes] += np.where(marked_source, self._free, 0)
        if options.keep_gradient:
            extra[sky[-1].nodes] += self._free
        if options.drift:
            for level, size in zip(own, self._sizes["own"], strict=True):
                usual[level.nodes] = size * np.repeat(self._series_factor, level.shape[1])
            for level, size in zip(common, self._sizes["common"], strict=True):
                usual[level.nodes] = size
        # The level of an AOR is free, since its sky may differ from another's. That also frees the mean of the sky.
        usual[common[-1].nodes] = 0
        extra[common[-1].nodes] = self._free
        extra[self._flash] = np.multiply([TUNING.latent_shape, TUNING.latent_tail], self._noise)
        total = usual + extra + np.float32(1e-8 * self._noise)
        self._usual_share = usual / total
        return total

    def learn(self, explained: np.ndarray, in_cells: np.ndarray) -> None:
        """Correct the sizes.

        Parameters
        ----------
        explained
            (2, node): each coefficient squared over its variance, for the data and for the simulations.
        in_cells
            (2,): the like for the cells' own values, summed.
        """
        usual = explained * self._usual_share
        for name, levels in self._levels.items():
            sums = np.array([usual[:, level.nodes].sum(axis=1) for level in levels])
            self._sizes[name] = _next_sizes(
                self._sizes[name], sums, getattr(TUNING, name), ends_in_constant=name != "sky"
            )
        # Diffuse structure that explains next to nothing is taken to be absent, on all scales alike.
        freedom = usual[:, : self._levels["sky"][0].start].sum(axis=1).max()
        self._sizes["sky"][1:] *= max(freedom**3 / (freedom**3 + TUNING.diffuse_evidence**3), 0.01)
        self._sizes["cell"] *= np.clip((in_cells[0] + 1e-30) / (in_cells[1] + 1e-30), 0.5, 3) ** 2
        # A wide spline around a source would let the drift beside it pass for sky, so those not needed are shrunk.
        for level in self._levels["sky"]:
            seen, expected = (around(each[level.nodes].reshape(level.shape)).ravel() for each in explained)
            change = (TUNING.source_slack * seen / (expected + TUNING.source_evidence)).clip(0.1, 10)
            self._source_factor[level.nodes] *= np.where(self._usual_share[level.nodes] < 0.99, change, 1)
        self._source_factor.clip(TUNING.least_source_factor, 10, out=self._source_factor)
        # An unsteady pixel shows on the three fastest levels.
        fast = [usual[:, level.nodes].reshape(2, *level.shape).sum(axis=-1) for level in self._levels["own"][:3]]
        seen, expected = np.sum(fast, axis=0) + 2
        factor = self._series_factor * (seen / expected) / np.median(seen / expected)
        stands_out = factor > 1 + TUNING.drifting_series * np.sqrt(2 / expected)
        self._series_factor = np.where(stands_out, factor, 1).clip(1, 1e4)

    def sizes(self) -> tuple[float, float]:
        """The rms in MJy/sr of the diffuse sky, and of one series' drift."""
        sky = 0.0 if self._options.anchor == "always" else _SPLINE_VARIANCE**2 * self._sizes["sky"].sum()
        own = self._sizes["own"]
        common = self._sizes["common"]
        return float(np.sqrt(sky)), float(np.sqrt(_SPLINE_VARIANCE * (own[:-1].sum() + common[:-1].sum()) + own[-1]))

    def loosened(self) -> np.ndarray:
        """(y, x): true where the sky is rougher than usual on one of the three finest scales, or was marked so."""
        rough = self._rough[0].excess[1:-1, 1:-1] > 0
        for level, each in enumerate(self._rough[1:3], 1):
            y = np.arange(rough.shape[0]) // 2**level + 1
            x = np.arange(rough.shape[1]) // 2**level + 1
            rough |= (each.excess > self._options.threshold * each.usual)[np.ix_(y, x)]
        drawn = self._options.drawn
        if self._options.anchor == "never":
            return np.ones_like(rough)
        return rough if drawn is None else np.where(drawn == 0, rough, drawn > 0)


def _first_sizes(roughness: list[Roughness], noise: float, drift_levels: int) -> dict[str, np.ndarray]:
    """Where the learning starts: the sky from the map's roughness beyond its noise, and the drifts from the noise."""

    def drift(finest: float, factor: float, limit: float) -> np.ndarray:
        return noise * np.minimum(finest * factor ** np.arange(drift_levels), limit)

    fine = roughness[0]
    sky = np.array(
        [max(TUNING.per_roughness * each.usual - 4 * each.noise, 0.3 * each.noise) for each in roughness[1:]]
    )
    return {
        "cell": np.array([max(2 * fine.usual - fine.noise, 0.05 * fine.noise, 1e-3 * noise)]),
        "sky": np.maximum(sky, 1e-4 * noise),
        "own": drift(*TUNING.first_own),
        "common": drift(*TUNING.first_common),
    }


def _coarsened(image: np.ndarray, level: Level) -> np.ndarray:
    """The mean of the 2×2 nodes under each node of the next `level`."""
    rows, columns = level.shape
    padded = np.pad(image, ((1, 2 * rows - 1 - image.shape[0]), (1, 2 * columns - 1 - image.shape[1])), mode="edge")
    return padded.reshape(rows, 2, columns, 2).mean(axis=(1, 3))


def _next_sizes(sizes: np.ndarray, sums: np.ndarray, ladder: Ladder, *, ends_in_constant: bool) -> np.ndarray:
    """Better variances for a ladder of levels, from what each explains (level, 2) in the data and the simulations.

    The simulations' sum is the level's number of degrees of freedom. A level with few follows its neighbours.
    """
    old = log = np.log(sizes)
    seen = sums[:, 0]
    freedom = sums[:, 1] + ladder.evidence
    steps = np.diff(np.eye(len(sizes)), axis=0) / ladder.scatter
    if len(steps):
        steps[-1 if ends_in_constant else 0] /= TUNING.end_scatter
    for _ in range(20):
        half_chi2 = seen * np.exp(old - log) / 2
        gradient = half_chi2 - freedom / 2 - steps.T @ (steps @ log - ladder.growth * steps.max(axis=1))
        curvature = np.diag(np.maximum(half_chi2, freedom / 2) + 0.05) + steps.T @ steps
        change = np.linalg.solve(curvature, gradient).clip(-1, 1)
        log = log + change
        if np.abs(change).max() < 1e-3:
            break
    return sizes * np.exp(np.clip(TUNING.overshoot * (log - old), -TUNING.largest_step, TUNING.largest_step))
