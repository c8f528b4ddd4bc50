"""The steps that fit the latents of bright 24 µm sources and take them out of the frames."""

import numpy as np

from mipscore.calibration.flux import Flats
from mipscore.calibration.latents.applied import Latents, stored_latents, tune_latents
from mipscore.calibration.latents.fold import FoldedLatent
from mipscore.calibration.latents.model import LatentModel, LatentSettings
from mipscore.calibration.latents.source_fit import study_source_latents
from mipscore.calibration.latents.sources import LatentRemover
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.parallel import Progress
from mipscore.ramps.slopes import Slopes
from mipscore.spill import copy_of, new_cube, release
from mipscore.step import step

_DCES_PER_RELEASE = 64


@step(LatentSettings, "source_fit", "folded", even_if_off=True)
def fit_source_latents(
    observation: Observation, unedited: Slopes, flats: Flats, progress: Progress
) -> tuple[LatentModel | None, FoldedLatent]:
    """Fit one latent for the array to what follows bright sources. The fit runs with the step off too.

    Parameters
    ----------
    unedited
        (DCE, y, x) in DN/s, from before any hand edit, so that none changes the fit.

    Returns
    -------
    source_fit : LatentModel or None
        None if the data cannot better the paper's values.
    folded : FoldedLatent
        The data to judge any model by.
    """
    return study_source_latents(observation, unedited, flats, progress)


@step(LatentSettings, "latent_fit", uses=("LATENT",), even_if_off=True)
def choose_source_latents(
    observation: Observation, source_fit: LatentModel | None, folded: FoldedLatent, settings: LatentSettings
) -> Latents:
    """Take the fit if it is wanted and there is one, and otherwise the stored parameters."""
    model = source_fit if source_fit is not None and settings.source == "fit" else stored_latents(observation, settings)
    return Latents(model, model, folded)


@step(LatentSettings, "frames")
def subtract_source_latents(
    observation: Observation,
    frames: Frames,
    flats: Flats,
    latents: Latents,
    settings: LatentSettings,
    progress: Progress,
) -> Frames:
    """Subtract from each frame what the earlier ones left in it.

    Parameters
    ----------
    frames
        (DCE, y, x), in DN/s and not yet flat-fielded; or BCDs, in MJy/sr.

    Returns
    -------
    Frames
        In the same unit. The errors grow where an overexposed pixel left a latent of unknown size.
    """
    remover = LatentRemover(observation, latents.applied, above_background=settings.above_background)
    sci = new_cube(frames.sci.shape, np.float32)
    err = frames.err
    for dce, is_pending in enumerate(observation.pending(settings.key)):
        if is_pending:
            overexposed = (frames.mask[dce] & Flag.SATURATED.value > 0) & np.isnan(frames.sci[dce])
            sci[dce], latent_error = remover(dce, frames.sci[dce], flats[dce], overexposed)
            if latent_error.ndim:
                err = copy_of(err) if err is frames.err else err
                err[dce] = np.hypot(err[dce], latent_error)
        else:
            sci[dce] = frames.sci[dce]
        if (dce + 1) % _DCES_PER_RELEASE == 0 or dce + 1 == len(sci):
            release(frames.sci, frames.err, frames.mask, sci, err)
            progress((dce + 1) / len(sci))
    return Frames(sci, err, frames.mask)


IN_FRAMES = (fit_source_latents, choose_source_latents, tune_latents, subtract_source_latents)
