"""The vertical axis of the folded latent: linear, or logarithmic on both sides of a linear stretch about zero."""

import math
from typing import Any

import numpy as np

from mipsview.widgets.plotting.axes import RoundAxis, Ticks

_TICK_ROOM = 16
"""Screen pixels."""


class LatentAxis(RoundAxis):
    """Items are drawn at `to_height` of their values. A plain logarithm would lose the points below zero."""

    knee: float | None = None
    """The value above which the axis is logarithmic; None for a linear axis."""

    def set_knee(self, knee: float | None) -> None:
        self.knee = knee
        self.picture = None
        self.update()

    def to_height(self, values: Any) -> Any:
        return np.arcsinh(np.divide(values, self.knee)) if self.knee else values

    def to_value(self, heights: Any) -> Any:
        return self.knee * np.sinh(np.clip(heights, -50, 50)) if self.knee else heights

    def tickValues(self, low: float, high: float, size: float) -> Ticks:
        if not self.knee:
            return super().tickValues(low, high, size)
        room = _TICK_ROOM * (high - low) / max(size, 1)
        first = math.floor(math.log10(self.knee))
        heights = [0.0]
        digits = (1, 3) if room < math.log(3) else (1,)
        for decade in range(first, first + 8):
            for digit in digits:
                if (height := float(self.to_height(digit * 10.0**decade))) > heights[-1] + room:
                    heights.append(height)
        return [(1.0, [each for each in (*heights, *(-each for each in heights[1:])) if low <= each <= high])]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        if not self.knee:
            return super().tickStrings(values, scale, spacing)
        return [np.format_float_positional(self.to_value(each), 2, fractional=False, trim="-") for each in values]
