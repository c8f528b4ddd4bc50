"""The demo observation: a simulated 70 µm scan of a planetary nebula, made on first use."""

import tempfile
from pathlib import Path

import numpy as np

from mipscore.errors import InputError
from mipscore.parallel import Progress, no_progress
from mipscore.simulate.parameters import GeEffects, ObservingPlan, Simulation, Sky

DEMO_VERSION = 5
"""Raise it whenever the demo's files would change, so that a cached copy is not reused."""

DEMO = Simulation(
    seed=3,
    sky=Sky(radius=380.0, peak=110.0, stars=22, star_flux=(0.12, 3.0), star_spacing=100.0, psf="telescope"),
    plan=ObservingPlan(legs=9, leg_dces=61, stim_period=20, angle=10.0),
    ge=GeEffects(latent_a1=0.015),
)


def demo_folder(cache: Path, progress: Progress = no_progress) -> Path:
    """The demo's folder under `cache`. It gets its name only once it is complete."""
    folder = Path(cache) / f"demo-v{DEMO_VERSION}"
    if folder.is_dir():
        return folder
    from mipscore.simulate.archive import channel_folder, image_file
    from mipscore.simulate.run import simulate

    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=cache) as scratch:
            made = simulate(Path(scratch) / "demo", DEMO, progress=progress)
            # The simulated detector is linear. With no table to say so, its bright stars would bring a warning.
            linear = image_file(np.empty(0), BACKGROUND=np.zeros(1), SOURCE=np.ones(1), RESPONSE=np.ones(1))
            linear.writeto(channel_folder(made, DEMO) / "cal" / "MIPS70_FLUXNL.fits")
            made.rename(folder)
    except OSError as error:
        if not folder.is_dir():  # otherwise another process finished it first
            raise InputError(f"{cache}: cannot write the demo: {error.strerror or error}") from error
    return folder
