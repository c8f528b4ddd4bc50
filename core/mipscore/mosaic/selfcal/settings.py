"""Which faults of the 24 µm array are fitted. The frames' offsets go by the settings of `redundancy`."""

from mipscore.settings import Switchable, setting


class SelfCalibrationSettings(Switchable):
    """Fit errors of the flat, dark latents, spots and gradients together with the sky, and remove those that show."""

    key = "self_calibration"
    title = "Self-calibration"

    flat: bool = setting(
        True, "Flat errors", "Each pixel's gain in each AOR. This takes in the latents of earlier AORs."
    )
    dark_latents: bool = setting(
        True, "New dark latents", "The change in a pixel's gain after a star has saturated it."
    )
    spots: bool = setting(True, "Spots", "What the flat has left of the shadows of dust, which move with the mirror.")
    gradient: bool = setting(True, "Mirror gradient", "A slope along the columns that follows the scan mirror.")
    early_dces: bool = setting(True, "Early DCEs", "The low response of the DCEs that open an exposure.")


class JailbarSettings(Switchable):
    """Level the four interleaved readouts in the DCEs that need it. A saturated source can offset one of them."""

    key = "jailbars"
    title = "Jailbars"

    split: bool = setting(True, "Split at saturation", "Level the rows above and below a saturated source apart.")
