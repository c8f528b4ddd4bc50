"""From files of ramps to observations, and the pipeline's own rates beside them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.instrument.findings import CONTENTS, Report
from mipscore.instrument.observation import DCE_DTYPE, Observation
from mipscore.instrument.pointing import Pointing
from mipscore.io.exposures.content import Content
from mipscore.io.exposures.formats import open_in_format
from mipscore.io.fits.data import shape_text
from mipscore.io.fits.header import Unreadable, escape_markup
from mipscore.io.sources import FITS_ENDING, Opener, Source, cause_of, file_source
from mipscore.parallel import Progress
from mipscore.spill import machine_memory
from mipscore.wording import count, plain

KIND = "ramps"
"""The start of each observation's name, and the recipe's table for all of them."""
_SECONDS_PER_DAY = 86400
_MEMORY_PER_BYTE = 2
"""Roughly what a reduction holds for each byte of its file."""


def load_exposures(
    sources: Sequence[Source], opener: Opener, skipped: Report, *, progress: Progress, limit: int | None = None
) -> list[Observation]:
    """One observation for each file. One that cannot be read raises `InputError` if the user named it."""
    needed = _MEMORY_PER_BYTE * sum(source.size for source in sources)
    if len(sources) > 1 and needed > machine_memory():
        raise InputError(
            f"{sources[0]} and {len(sources) - 1} more: these ramps need about {needed / 1e9:.1f} GB of memory, and "
            f"this machine has {machine_memory() / 1e9:.1f} GB; give fewer files at a time"
        )
    observations: list[Observation] = []
    for done, source in enumerate(sources):
        progress(done / len(sources))
        try:
            with open_in_format(source, opener) as (found, file):
                content = found.read(file, limit)
        except Unreadable as error:
            if source.named_by_user:
                raise InputError(f"{source}: {error}") from None
            source.leave_out(skipped, "damaged", error)
        else:
            observations.append(_observation(content, source, _free_stem(source, observations)))
    return observations


def _field_name(stem: str) -> str:
    return re.sub(r"\W", "_", stem.lower(), flags=re.ASCII)


def _free_stem(source: Source, others: list[Observation]) -> str:
    """The file's stem, with a number if another observation's name or products would be the same."""
    wanted = FITS_ENDING.sub("", source.name) or KIND
    taken = {each.field_name for each in others}
    stems = [wanted, *(f"{wanted}_{number}" for number in range(2, len(others) + 2))]
    return next(stem for stem in stems if _field_name(stem) not in taken)


def _observation(content: Content, source: Source, stem: str) -> Observation:
    exposure = replace(content.exposure, stem=stem)
    dead = content.unusable if exposure.reference is None else content.unusable | exposure.reference
    dces = _integrations(content)
    for values in (content.reads, dead, dces):
        values.flags.writeable = False
    array = Array(
        band=0,
        channel=0,
        shape=dead.shape,
        read_time=float(dces["read_time"][0]),
        gain=exposure.gain,
        read_noise=exposure.read_noise,
        flux_factor=1.0,
        pixel_size=1.0,
        mosaic_pixel=1.0,
        fwhm=1.0,
    )
    nowhere = np.full((len(dces), 2), np.nan)
    return Observation(
        name=f"{KIND}_{_field_name(stem)}",
        array=array,
        mode="ramps",
        readout="raw",
        reads=content.reads,
        dces=dces,
        pointing=Pointing(nowhere, nowhere, np.full((len(dces), 2, 2), np.nan), np.zeros((len(dces), 2, 1, 1))),
        dead=dead,
        files=(str(source),) * len(dces),
        target=escape_markup(content.target),
        field_name=_field_name(stem),
        report=_report(content),
        exposure=exposure,
    )


def _integrations(content: Content) -> np.ndarray:
    times = content.exposure.times
    dces = np.zeros(len(content.reads), DCE_DTYPE)
    dces["dcenum"] = content.first_integration + np.arange(len(dces))
    dces["time"] = np.arange(len(dces)) * content.integration_period
    dces["mjd"] = content.start_mjd + dces["dcenum"] * content.integration_period / _SECONDS_PER_DAY
    dces["planes"] = len(times)
    dces["read_time"] = np.diff(times).mean()
    dces["coadded"] = 1
    dces["exptime"] = times[-1]
    dces["csm_pred"] = np.nan
    dces["satthdif"] = np.nan
    return dces


def _report(content: Content) -> Report:
    exposure = content.exposure
    intervals = np.diff(exposure.times)
    apart = " to ".join(dict.fromkeys(f"{each:.4g}" for each in (intervals.min(), intervals.max())))
    found = [f"{count(len(content.reads), 'integration')} of {len(exposure.times)} reads, {apart} s apart"]
    if exposure.frames_per_group > 1:
        found.append(f"Each read is the mean of {exposure.frames_per_group} frames")
    unusable = content.unusable
    if exposure.reference is not None:
        found.append(count(int(exposure.reference.sum()), "reference pixel"))
        unusable = unusable & ~exposure.reference
    if unusable.any():
        found.append(f"{count(int(unusable.sum()), 'pixel')} that the file says not to use")
    if exposure.applied:
        found.append(f"Already corrected in the file: {', '.join(exposure.applied)}")
    for text in found:
        content.report.add("found", text, subject=CONTENTS)
    return content.report


def read_rates(path: Path | str, observation: Observation) -> np.ndarray:
    """Read the slopes that the instrument's own pipeline made from an observation's ramps.

    Parameters
    ----------
    path
        A `_rate` or `_rateints` file of JWST, or a `_flt` file of WFC3/IR.
    observation
        The ramps.

    Returns
    -------
    numpy.ndarray
        (1 or integration, y, x) in DN/s, with NaN where the pipeline has no usable value.

    Raises
    ------
    InputError
        If the file holds no rates, or those of other ramps.
    """
    name = plain(str(path))
    exposure = observation.exposure
    if exposure is None:
        raise InputError(f"{name}: rates are compared only with the ramps of another instrument")
    try:
        with Opener() as opener, open_in_format(file_source(Path(path)), opener) as (found, file):
            header = file.header
            for keyword in (*found.IDENTITY.split(), "INTSTART"):
                ours = exposure.cards.get(keyword)
                theirs = header.get(keyword)
                if ours is not None and theirs is not None and ours != theirs:
                    raise Unreadable(f"is of another exposure: its {keyword} is {theirs}, and the ramps' is {ours}")
            rates = found.read_rates(file)
    except (Unreadable, OSError) as error:
        raise InputError(f"{name}: {cause_of(error)}") from None
    if rates.shape[1:] != observation.shape:
        raise InputError(f"{name}: has {shape_text(rates.shape[1:])} pixels, not {shape_text(observation.shape)}")
    if len(rates) not in (1, len(observation)):
        raise InputError(f"{name}: has {len(rates)} integrations, and the ramps have {len(observation)}")
    return rates
