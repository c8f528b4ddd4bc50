"""From paths to observations that are ready to reduce."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from mipscore.calibration.chopped.spectrum import ResponseTable
from mipscore.calibration.flux import factor_in
from mipscore.calibration.germanium.flux_nonlinearity import FluxTable
from mipscore.calibration.recovery.recover import calibrate_from_bcds
from mipscore.errors import InputError
from mipscore.instrument.observation import CalibrationFile, Observation
from mipscore.io.archive.load import load_all
from mipscore.io.import_settings import ImportSettings
from mipscore.parallel import Progress, no_progress, part_of

_READING_SHARE = 0.6
"""Of the progress bar."""
_TABLE_READERS: dict[str, Callable[[CalibrationFile, Observation], object]] = {
    "FLUXCONV": lambda file, _: factor_in(file),
    "FLUXNL": lambda file, observation: FluxTable.from_file(file, observation.shape),
    "SEDRESP": lambda file, _: ResponseTable.from_file(file),
}
_WITHOUT = {
    "DARK": "the dark is taken for sky",
    "IC": "the illumination is estimated from the sky, so fluxes may be wrong by tens of percent",
    "FLAT": "dust shadows and the pixels' gains stay in the frames",
}


def _without_wrong_tables(observation: Observation) -> Observation:
    """A table that the user chose stays, to be refused by the step that needs it."""
    files = dict(observation.calibration)
    for kind, read in _TABLE_READERS.items():
        try:
            if kind in files and not files[kind].named:
                read(files[kind], observation)
        except InputError as error:
            del files[kind]
            observation.report.withdraw("found", subject=kind)
            observation.report.add("damaged", error, subject=kind)
    return replace(observation, calibration=files)


def _warn_of_missing_files(observation: Observation) -> None:
    needed = ("DARK", "IC") if observation.array.is_ge else ("FLAT",)
    missing = [kind for kind in needed if kind not in observation.calibration]
    if missing and observation.readout != "bcd" and observation.mode in ("scan", "photometry"):
        observation.report.add(
            "warning",
            f"There is no {' or '.join(missing)} file: {', and '.join(_WITHOUT[kind] for kind in missing)}. "
            "Put this AOR's BCDs beside its raw files, or give calibration files with --cal",
        )


def load_observations(
    paths: Sequence[Path | str],
    *,
    band: int | None,
    cal: Path | None,
    settings: ImportSettings,
    progress: Progress = no_progress,
    limit: int | None = None,
    choose: Callable[[list[Observation]], list[Observation]] = lambda found: found,
) -> list[Observation]:
    """As `load_all`, with the calibration completed from the BCDs in the observations that `choose` keeps.

    With `limit`, for a first look, the BCDs are not compared.
    """
    watch = part_of(progress, 0, _READING_SHARE)
    found = choose(load_all(paths, band=band, cal=cal, settings=settings, progress=watch, limit=limit))
    ready: list[Observation] = []
    share = (1 - _READING_SHARE) / len(found)
    for observation in map(_without_wrong_tables, found):
        if limit is None and observation.exposure is None:
            observation = calibrate_from_bcds(
                observation, part_of(progress, 1 - share * (len(found) - len(ready)), share)
            )
            _warn_of_missing_files(observation)
        ready.append(observation)
    progress(1.0)
    return ready
