"""Axes with one rank of round ticks, which never crowd and are quick to draw."""

import math

import pyqtgraph as pg

Ticks = list[tuple[float, list[float]]]


def _round_step(least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(least))
    return next(each * decade for each in (1, 2, 5, 10) if each * decade >= least)


def _multiples(step: float, low: float, high: float) -> list[float]:
    return [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


class RoundAxis(pg.AxisItem):
    def tickValues(self, low: float, high: float, size: float) -> Ticks:
        if self.logMode or not 0 < high - low < math.inf:
            return super().tickValues(low, high, size)
        room = 48 if self.orientation == "bottom" else 16 if size < 100 else 24
        step = _round_step((high - low) * min(room / max(size, 1), 0.4))
        if len(_multiples(step, low, high)) < 2:  # one tick gives no scale
            step = _round_step(step / 2.6)
        return [(step, _multiples(step, low, high))]


class IntegerAxis(pg.AxisItem):
    """Ticks at whole numbers only, from `first` to `last`."""

    first = 1.0
    last = math.inf

    def tickValues(self, low: float, high: float, size: float) -> Ticks:
        step = _round_step(max((high - low) / max(size, 1) * (36 if self.orientation == "bottom" else 28), 1))
        ticks = _multiples(step, max(low, self.first), min(high, self.last))
        return [(step, [1.0, *ticks] if step > 1 and low <= self.first == 1 else ticks)]
