"""A paragraph for a paper's methods section, written from what the steps did, and the works that it cites."""

import numpy as np

from mipscore.calibration.flux import FluxSettings, flux_factor
from mipscore.pipeline.reduced import Reduced
from mipscore.ramps.settings import JumpSettings, SlopeSettings
from mipscore.version import __version__
from mipscore.wording import count

REFERENCES = {
    "Gordon et al. 2005": "PASP 117, 503",
    "Rieke et al. 2004": "ApJS 154, 25",
    "Engelbracht et al. 2007": "PASP 119, 994",
    "Stansberry et al. 2007": "PASP 119, 1038",
    "Lu et al. 2008": "PASP 120, 328",
}
_CALIBRATED_BY = {24: "Engelbracht et al. 2007", 70: "Spitzer Science Center", 160: "Stansberry et al. 2007"}
_EFFECTS = {
    "linearise": "electronic nonlinearity",
    "read2": "the offset of the second read",
    "rowdroop": "rowdroop",
    "droop": "droop",
    "latents": "latents",
    "stims": "changes of response (by the stimulator flashes)",
    "dark": "dark current",
    "flux_nonlinearity": "flux nonlinearity",
    "illumination": "the illumination pattern",
    "flat": "the flat field",
    "jailbars": "jailbars",
}
_SENTENCES = {
    "first_dces": "The first frames of each exposure were left out.",
    "self_calibration": (
        "Errors of the flat field, dark latents, spots and gradients were fitted together with the sky by least "
        "squares, and any found were removed."
    ),
    "chop": "The off-source frames were subtracted.",
    "dark_position": "The frames at the dark position of the scan mirror were subtracted.",
    "level_aors": "The backgrounds of the AORs were levelled.",
    "redundancy": "Detector signatures were sought in the overlaps of the frames, and any found were removed.",
    "median_filter": "The frames were median filtered, which removes the background and extended emission.",
    "match_backgrounds": "The backgrounds of overlapping frames were matched.",
    "outliers": "Outliers were rejected by comparing overlapping frames.",
}


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _ran(result: Reduced) -> list[str]:
    """The keys of the steps that were applied. With one AOR, levelling has nothing to do."""
    idle = () if any(result.sky.aor_offsets.values()) else ("level_aors",)
    return [key for key, note in result.notes.items() if note.state in ("done", "estimated") and key not in idle]


def _opening(result: Reduced) -> str:
    observation = result.observation
    array = result.observation.array.mips
    program = f"mipsview {__version__}, which is based on the algorithms of Gordon et al. 2005"
    if array is None:
        return f"We combined {len(observation)} images with {program}."
    kind = "raw exposures" if observation.readout != "bcd" else "calibrated frames" if observation.band else "mosaics"
    aorkeys = [str(each) for each in np.unique(observation.dces["aorkey"]) if each]
    origin = f" (AORKEY {_listed(aorkeys)})" if aorkeys else ""
    mode = {"sed": " in SED mode (Lu et al. 2008)", "total_power": " in Total Power mode"}.get(observation.mode, "")
    return (
        f"We reduced {len(observation)} {kind}{origin}, taken at {array.band} µm{mode} with the Multiband Imaging "
        f"Photometer for Spitzer (MIPS; Rieke et al. 2004), with {program}."
    )


def _slopes(result: Reduced) -> str:
    if result.observation.readout == "sur":
        return "We started from the slopes fitted on board."
    if result.observation.readout != "raw":
        return ""
    by_paper = result.plan[SlopeSettings].method == "paper"
    jumps = result.plan[JumpSettings]
    fit = "a line for each segment" if by_paper else "generalised least squares on the differences of reads"
    search = f", after a search for cosmic-ray jumps at {jumps.threshold:g}σ" if jumps.enabled else ""
    return f"Slopes were fitted to the ramps by {fit}{search}."


def _corrections(result: Reduced) -> list[str]:
    notes = result.notes
    effects = [key for key in _ran(result) if key in _EFFECTS]
    sentences = [f"The data were corrected for {_listed([_EFFECTS[key] for key in effects])}."] if effects else []
    if estimated := [_EFFECTS[key] for key in effects if notes[key].state == "estimated"]:
        sentences.append(f"The correction for {_listed(estimated)} was an estimate.")
    files = result.observation.calibration.items()
    if recovered := sorted(kind for kind, file in files if file.recovered):
        sentences.append(f"The {_listed(recovered)} calibration was recovered from the archive's calibrated frames.")
    return sentences


def _calibration(result: Reduced) -> str:
    observation = result.observation
    array = result.observation.array.mips
    if array is None or observation.mode == "sed":
        return ""
    flight = f"is uncertain by {array.calibration_error:.0%} ({_CALIBRATED_BY[array.band]})"
    if array.fine:
        flight = f"is taken to be uncertain by {array.calibration_error:.0%}"
    if observation.readout == "bcd":
        return f"The flight flux calibration {flight}."
    factor = flux_factor(observation, result.plan[FluxSettings])[0]
    used = f"The flux factor was {factor:g} MJy/sr per {'stim unit' if array.is_ge else 'DN/s'}"
    if factor == array.flux_factor:
        return f"{used}, which {flight}."
    return f"{used}, in place of the flight value of {array.flux_factor:g}, which {flight}."


def methods(result: Reduced, hand_edits: int) -> tuple[str, list[str]]:
    """The paragraph, and a line for each work or data set to cite."""
    observation = result.observation
    array = result.observation.array.mips
    sentences = [_opening(result), _slopes(result), *_corrections(result), _calibration(result)]
    sentences += [_SENTENCES[key] for key in _ran(result) if key in _SENTENCES]
    if observation.mode != "sed":
        size = result.sky.mosaic.grid.pixel_size
        sentences.append(f"The frames were averaged onto {size:.3g}″ pixels by their exact areas of overlap.")
    if array and array.is_ge and not result.linearised:
        sentences.append("No correction was made for flux nonlinearity.")
    if hand_edits:
        sentences.append(f"We made {count(hand_edits, 'edit')} by hand.")
    text = " ".join(filter(None, sentences))
    cited = [f"{name}, {place}" for name, place in REFERENCES.items() if name in text]
    return text, cited + [f"The data set {each}" for each in observation.data_sets]
