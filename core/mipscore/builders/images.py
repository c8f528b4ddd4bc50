"""Build darks and illumination corrections."""

from typing import Literal

import numpy as np

from mipscore.builders.context import BuildContext, Built, typical
from mipscore.calibration.combine import Combined, clipped_mean, flat_field, median
from mipscore.calibration.germanium.illumination import FEWEST_FOR_ILLUMINATION, IlluminationSettings
from mipscore.instrument.observation import Frames
from mipscore.io.products import image
from mipscore.mosaic.quick_sky import on_sources
from mipscore.ramps.settings import DarkSettings
from mipscore.settings import Settings, setting

FEWEST_FOR_DARK = 3


class Combining(Settings):
    combine: Literal["mean", "median"] = setting(
        "mean", "Combine by", "A clipped, weighted mean, or the paper's median, which is noisier."
    )
    after_flash: float = setting(
        12.0,
        "Wait after a flash",
        "DCEs that start sooner after a stim flash are left out, as their latent correction is the least certain.",
        unit="s",
        low=0.0,
        high=300.0,
        bands=(70, 160),
    )


class DarkParameters(Combining):
    key = "dark"
    title = "Dark"


class IlluminationParameters(Combining):
    key = "illumination"
    title = "Illumination correction"

    level: float = setting(
        0.0,
        "Median level",
        "The flux factor holds for one level only. Automatic keeps that of the IC file in use, or else takes 1.",
        low=0.0,
        high=10.0,
        zero_means="automatic",
    )


def image_product(found: Combined, count: int, summary: str, label: str, *, unit: str = "", suffix: str = "") -> Built:
    cards = {"NCOMBINE": (count, "DCEs combined")}
    return Built(
        summary,
        found.value,
        label,
        found.value,
        unit=unit,
        extensions=[image("ERR", found.error, unit)],
        cards=cards,
        suffix=suffix,
    )


def combine_darks(
    context: BuildContext, frames: Frames, used: np.ndarray, parameters: DarkParameters, *, unit: str
) -> Built:
    used = used & np.isfinite(frames.sci).any(axis=(1, 2))
    context.need_dces(used, FEWEST_FOR_DARK)
    dark = (median if parameters.combine == "median" else clipped_mean)(frames.sci[used], frames.err[used])
    summary = f"median {typical(dark.value):.4g} ± {typical(dark.error):.2g} {unit} per pixel, from {used.sum()} DCEs"
    return image_product(dark, int(used.sum()), summary, f"Dark ({unit})", unit="DN/s" if unit == "DN/s" else "")


def ge_dark(context: BuildContext, parameters: DarkParameters) -> Built:
    context.need_dark_sequence()
    frames = context.up_to(DarkSettings)["frames"]
    return combine_darks(context, frames, context.settled(parameters.after_flash), parameters, unit="stim units")


def sources_in(context: BuildContext, frames: Frames, used: np.ndarray) -> np.ndarray:
    """(DCE, y, x): the measurements that fall on sources, in frames that have not been flattened."""
    sci = np.where(used[:, None, None], frames.sci, np.nan)
    err = np.where(used[:, None, None], frames.err, np.nan)
    rough = flat_field(sci[used], err[used], np.zeros(sci[used].shape, bool), by_median=True).value
    if not np.isfinite(rough).any():
        context.refuse("shows no light above the dark")
    context.show(f"{context.observation.name}: Masking sources", 0.0)
    return on_sources(context.observation, sci / rough, err / rough)


def illumination(context: BuildContext, parameters: IlluminationParameters) -> Built:
    context.need_dithered_sky()
    frames = context.up_to(IlluminationSettings)["frames"]
    used = context.settled(parameters.after_flash) & np.isfinite(frames.sci).any(axis=(1, 2))
    context.need_dces(used, FEWEST_FOR_ILLUMINATION)
    source = sources_in(context, frames, used)[used]
    flat = flat_field(frames.sci[used], frames.err[used], source, by_median=parameters.combine == "median")
    level = parameters.level or 1.0
    if not parameters.level and context.replaced is not None:
        level = typical(np.where(np.isfinite(flat.value) & (context.replaced > 0), context.replaced, np.nan))
    summary = (
        f"median {level:.3f}, {typical(flat.error / flat.value):.2%} noise per pixel, from {used.sum()} DCEs "
        f"with {source[:, ~context.observation.dead].mean():.0%} masked as sources"
    )
    scaled = Combined(flat.value * level, flat.error * level)
    return image_product(scaled, int(used.sum()), summary, "Illumination correction", suffix=context.scale_suffix)
