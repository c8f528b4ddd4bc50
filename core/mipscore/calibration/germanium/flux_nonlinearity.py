"""The Ge flux nonlinearity, from a table (Gordon et al. 2005, "Ge Flux Nonlinearity Correction").

Signals are measured ones, in stim units, less the dark. A source is what a pixel sees above its own background.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from mipscore.errors import InputError
from mipscore.instrument.observation import CalibrationFile, Frames, Observation
from mipscore.io.calibration_files import read_calibration_file
from mipscore.robust import nanmedian
from mipscore.settings import Switchable, setting
from mipscore.step import Notify, step

PIXEL_COLUMNS = "PIXEL_BACKGROUND", "PIXEL_SOURCE"
GLOBAL_COLUMNS = "BACKGROUND", "SOURCE", "RESPONSE"


class FluxNonlinearitySettings(Switchable):
    """Correct the response to bright sources, from the FLUXNL table: first each pixel's own, then the array's."""

    key = "flux_nonlinearity"
    title = "Flux nonlinearity"

    file: str = setting("", "File", "A FLUXNL table, in place of the one in cal/.", is_file=True)
    pixel_stage: bool = setting(True, "Pixel stage", "Bring every pixel to the nonlinearity of the array as a whole.")
    global_stage: bool = setting(True, "Global stage", "Correct the nonlinearity of the array as a whole.")


def look_up(nodes: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate `values`, (node,) or (node, y, x), at (n, y, x). Beyond the nodes the end values hold."""
    if values.ndim == 1:
        return np.interp(at, nodes, values)
    place = np.interp(np.nan_to_num(at), nodes, np.arange(len(nodes)))
    lower = place.astype(np.intp)
    below = np.take_along_axis(values, lower, 0)
    above = np.take_along_axis(values, np.minimum(lower + 1, len(nodes) - 1), 0)
    return below + (above - below) * (place - lower)


@dataclass(frozen=True, eq=False)
class Curves:
    """Response against source, for one or more backgrounds. Each field has one row for each tabulated point."""

    background: np.ndarray
    source: np.ndarray
    response: np.ndarray
    """(row,), or (row, y, x) if it differs by pixel: the signal before this stage over the signal after it."""

    def at(self, source: np.ndarray, background: float) -> np.ndarray:
        """The response to sources (n, y, x), linear between the two nearest backgrounds."""
        tabulated = np.unique(self.background)
        total = np.zeros(source.shape)
        for each, only in zip(tabulated, np.eye(len(tabulated)), strict=True):
            if share := np.interp(background, tabulated, only):
                rows = np.flatnonzero(self.background == each)
                rows = rows[np.argsort(self.source[rows])]
                total += share * look_up(self.source[rows], self.response[rows], source)
        return total


@dataclass(frozen=True, eq=False)
class FluxTable:
    """Either stage may be absent."""

    by_pixel: Curves | None
    overall: Curves | None

    @classmethod
    def from_file(cls, file: CalibrationFile, shape: tuple[int, int]) -> Self:
        by_pixel = overall = None
        if file.data.size:
            background, source = _columns(file, PIXEL_COLUMNS)
            if file.data.shape != (len(source), *shape):
                raise _refusal(file, f"the image must be {shape[1]}×{shape[0]}×{len(source)}")
            by_pixel = Curves(background, source, np.where(np.isfinite(file.data), file.data, 1.0))
        if by_pixel is None or any(name in file.extensions for name in GLOBAL_COLUMNS):
            overall = Curves(*_columns(file, GLOBAL_COLUMNS))
        if any((stage.response <= 0).any() for stage in (by_pixel, overall) if stage):
            raise _refusal(file, "every response must be positive")
        return cls(by_pixel, overall)

    def stages(self, settings: FluxNonlinearitySettings) -> dict[str, Curves]:
        """Those that are both tabulated and wanted, in order."""
        wanted = {"pixel": settings.pixel_stage and self.by_pixel, "global": settings.global_stage and self.overall}
        return {name: curves for name, curves in wanted.items() if curves}


def _refusal(file: CalibrationFile, cause: str) -> InputError:
    return InputError(f"{file.path}: unrecognised FLUXNL layout: {cause}")


def _columns(file: CalibrationFile, names: tuple[str, ...]) -> list[np.ndarray]:
    columns = [file.extensions.get(name, np.empty(0)) for name in names]
    for name, values in zip(names, columns, strict=True):
        numeric = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
        if not (numeric and values.shape == columns[0].shape and np.isfinite(values).all()):
            raise _refusal(file, f"it needs a table column {name} with a number in every row")
    return [values.astype(float) for values in columns]


def _linear(signal: np.ndarray, background: np.ndarray, stages: list[Curves]) -> np.ndarray:
    level = float(np.nan_to_num(nanmedian(background)))
    # A source of minus the background is no light at all, which gives the background its own correction.
    sources = np.concatenate([-background[None], signal - background])
    for stage in stages:
        sources = sources / stage.at(sources, level)
    return sources[1:] - sources[0]


def correct_flux_nonlinearity(frames: Frames, aorkeys: np.ndarray, stages: list[Curves]) -> Frames:
    """Frames in stim units, less the dark. A pixel's background is its median over the AOR."""
    sci = np.empty_like(frames.sci)
    err = np.empty_like(frames.err)
    for aorkey in np.unique(aorkeys):
        rows = np.flatnonzero(aorkeys == aorkey)
        background = nanmedian(frames.sci[rows], axis=0)
        for some in np.array_split(rows, len(rows) // 500 + 1):
            sci[some] = _linear(frames.sci[some], background, stages)
            err[some] = np.abs(_linear(frames.sci[some] + frames.err[some], background, stages) - sci[some])
    return Frames(sci, err, frames.mask)


@step(FluxNonlinearitySettings, "frames", uses=("FLUXNL",))
def correct_flux(observation: Observation, frames: Frames, settings: FluxNonlinearitySettings, note: Notify) -> Frames:
    """Correct the flux nonlinearity. It goes by the light on the pixel, so it comes before the illumination.

    Parameters
    ----------
    frames
        (DCE, y, x), in stim units less the dark.

    Returns
    -------
    Frames
        In the same unit; unchanged if there is no table.
    """
    file = observation.calibration.get("FLUXNL")
    if settings.file:
        file = read_calibration_file(settings.file, "FLUXNL", observation.array)
    if file is None:
        note("no FLUXNL table", "skipped")
        return frames
    stages = FluxTable.from_file(file, observation.shape).stages(settings)
    name = Path(file.path).name
    if not stages:
        note(f"{name} has no stage that is switched on", "skipped")
        return frames
    noun = "stages" if len(stages) > 1 else "stage"
    note(f"{' and '.join(stages)} {noun} from {name}")
    return correct_flux_nonlinearity(frames, observation.dces["aorkey"], list(stages.values()))
