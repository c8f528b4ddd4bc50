"""Settings for the details of the file format that the Spitzer documents do not specify."""

import re
from typing import Literal

from pydantic import field_validator

from mipscore.settings import Settings, setting

Choice = Literal["auto", "yes", "no"]


class ImportSettings(Settings):
    """How to read the files. With "auto" the data decide, and `mipsview inspect` says what was decided."""

    key = "import"
    title = "Import"

    aorkeys: str = setting("", "AORs", "Read only the AORs with these AORKEYs, separated by commas. Empty reads all.")
    fields: Literal["separate", "together"] = setting(
        "separate", "Fields", "Whether AORs that lie apart on the sky each get a mosaic of their own, or share one."
    )
    use_bcds: bool = setting(
        True,
        "Use the BCDs",
        "Where BCDs lie beside the raw DCEs, take the pointing and any missing calibration from them, and compare.",
    )
    follow_target: bool = setting(
        True, "Follow a moving target", "Make the mosaic in the frame of a moving target, not in that of the stars."
    )
    rate_east: float = setting(
        0.0,
        "Target's rate east",
        "The target's motion on the sky, cos(Dec) included. With both rates 0, OBJTYPE, RA_REF and DEC_REF say.",
        unit="arcsec/h",
        low=-3600.0,
        high=3600.0,
    )
    rate_north: float = setting(0.0, "Target's rate north", "As above.", unit="arcsec/h", low=-3600.0, high=3600.0)
    storage: Literal["auto", "header", "shifted"] = setting(
        "auto",
        "Number storage",
        '"header" takes the numbers as BZERO gives them, unsigned for Ge and signed at 24 µm. "shifted" moves them by '
        '32768. "auto" chooses the one that puts the start of the ramps in the lower half of the range.',
    )
    missing_value: str = setting(
        "auto",
        "Missing value",
        'The number that marks a missing read, besides BLANK. "auto" takes whole rows of −1; "none" takes nothing.',
    )
    mirror_frames: Choice = setting(
        "auto",
        "Mirror the frames",
        'Swap left and right in the raw frames, to reach the orientation of BCDs. "auto" goes by the BCDs, the '
        "dead 70 µm readout, the stars or the calibration files.",
    )
    mirror_wcs: Choice = setting(
        "auto",
        "Mirror the WCS",
        'Swap left and right in the raw frames\' WCS. "auto" does so when the frames are mirrored and their WCS shows '
        "the sky mirrored too.",
    )
    mirror_calibration: Choice = setting(
        "auto",
        "Mirror the calibration",
        'Swap left and right in the calibration files. "auto" does so when they would not match the frames.',
    )
    distortion: Literal["header", "none"] = setting(
        "header", "Distortion", "Use the SIP terms in each header, or leave the distortion uncorrected."
    )
    non_prime: Literal["auto", "use", "skip"] = setting(
        "auto",
        "Non-prime frames",
        'Frames taken while another array was prime. "auto" uses them only if the bands asked for have no others.',
    )
    mode: Literal["auto", "scan", "photometry", "sed", "total_power", "dark"] = setting(
        "auto", "Observing mode", '"auto" goes by EXPTYPE, AOT_TYPE and FOVNAME.'
    )
    scale_70: Literal["auto", "wide", "fine"] = setting(
        "auto", "70 µm scale", '"auto" goes by FOVNAME, or else by FOVID.', bands=(70,)
    )
    side_b: Literal["auto", "left", "right", "none"] = setting(
        "auto",
        "Unusable 70 µm side",
        'The half of the array to leave out. "auto" follows PMASK or, without one, takes the half that does not hold '
        "the dead readout.",
        bands=(70,),
    )
    engineering_160: Literal["auto", "left", "right"] = setting(
        "auto",
        "160 µm engineering columns",
        'Where the 8 columns that are not detectors lie in a 28×2 frame. "auto" takes those that do not ramp.',
        bands=(160,),
    )
    wcs_160: Literal["auto", "three_rows", "two_rows", "no_gap"] = setting(
        "auto",
        "160 µm WCS",
        "What the WCS of a two-row frame describes: the 20×3 grid, the two rows at their true distance, or the two "
        'rows as if they touched. "auto" goes by the row spacing and CRPIX2.',
        bands=(160,),
    )
    coadding: Literal["averaged", "summed"] = setting(
        "averaged", "Coadded reads", "Whether reads coadded on board were averaged or summed.", bands=(70, 160)
    )
    reset_after: int = setting(
        0,
        "Mid-DCE reset after read",
        "The read that a mid-DCE reset follows. By default RSTP_70 or RSTP160 says, or else the ramps.",
        low=0,
        high=256,
        zero_means="auto",
        bands=(70, 160),
    )
    fatal_pmask_bits: int = setting(
        -1,
        "Fatal PMASK bits",
        "A pixel is dead if PMASK has one of these bits. With −1 the pattern is 16640, and 16648 at 70 µm, which also "
        "drops pixels with a bad nonlinearity solution. 16644 drops noisy ones.",
        low=-1,
        high=65535,
    )
    fatal_bcd_bits: int = setting(
        0,
        "Fatal BCD mask bits",
        "A pixel of a calibrated frame is left out if its mask has one of these bits.",
        low=0,
        high=65535,
        zero_means="by instrument",
    )
    unit: str = setting(
        "",
        "Unit of the frames",
        'For calibrated frames whose BUNIT is absent or cannot be converted, such as "Jy/pixel" or "0.05 MJy/sr".',
    )
    blank_zeros: bool = setting(
        True,
        "Zeros are blank",
        "In a calibrated frame with no uncertainty, take areas that are exactly 0 to hold no data.",
    )

    @property
    def wanted_aorkeys(self) -> set[int]:
        return {int(each) for each in self.aorkeys.split(",") if each}

    @field_validator("aorkeys", mode="before")
    @classmethod
    def _list_of_integers(cls, value: object) -> str:
        words = str(value).replace(",", " ").split()
        if not all(re.fullmatch(r"-?[0-9]{1,10}", word) for word in words):
            raise ValueError("it should be whole numbers separated by commas")
        return ",".join(words)

    @field_validator("missing_value", mode="before")
    @classmethod
    def _word_or_integer(cls, value: object) -> str:
        text = str(value).strip()
        if not re.fullmatch(r"auto|none|[-+]?[0-9]{1,10}", text):
            raise ValueError('it should be "auto", "none" or a whole number')
        return text
