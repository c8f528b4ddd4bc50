"""The settings of the map-maker."""

from typing import Literal

from mipscore.settings import Switchable, setting, switch


class RedundancySettings(Switchable):
    """Fit the sky and the detector's signatures together, and remove the signatures. The sky is never smoothed."""

    key = "redundancy"
    title = "Redundancy"

    enabled: bool = switch(True, by_band={0: False})
    method: Literal["joint", "paper"] = setting(
        "joint",
        "Method",
        "Joint fits the sky and the signatures together. Paper iterates on the mosaic as Gordon et al. (2005) do, "
        "with no anchor and no drift. Arrays of over 1024 pixels, as at 24 µm, always get the joint fit.",
    )
    anchor: Literal["auto", "always", "never"] = setting(
        "auto",
        "Anchor on blank sky",
        "Auto measures how much structure the sky has. Always takes the sky away from sources to be flat. Never "
        "assumes nothing about the sky, and removes only what the overlaps constrain.",
    )
    keep_gradient: bool = setting(
        False,
        "Keep a gradient",
        "Let the sky tilt and bend freely across the field. A drift across it is then kept too.",
    )
    drift: bool = setting(
        True, "Slow drift", "Of each pixel, each 70 µm column, and the whole array. At 24 µm, an offset in each frame."
    )
    timescale: float = setting(
        60.0, "Drift timescale", "The fastest change that counts as drift.", unit="s", low=10.0, high=3600.0
    )
    latents: bool = setting(
        True, "Latent residuals", "Stim latents that grow with time or vary from flash to flash.", bands=(70, 160)
    )
    afterglow: bool = setting(
        True, "Afterglow", "The fading trace of the sky that a pixel saw before.", bands=(70, 160)
    )
    point_response: bool = setting(True, "Point response", "Pixels that answer differently to point sources.")
    significance: float = setting(
        3.0, "Significance", "A signature is removed only if it is this significant.", unit="σ", low=0.0, high=10.0
    )
    iterations: int = setting(8, "Most iterations", "It stops earlier once nothing new is found.", low=1, high=30)
