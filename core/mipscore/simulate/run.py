"""Simulate an observation, from the sky to the files."""

import shutil
from pathlib import Path

from astropy.io import fits

from mipscore.errors import InputError
from mipscore.parallel import Progress, no_progress
from mipscore.simulate.archive import ORIGIN, RawWriter, channel_folder
from mipscore.simulate.defaults import resolve
from mipscore.simulate.germanium.ramps import GeRamps
from mipscore.simulate.parameters import Simulation
from mipscore.simulate.schedule import make_schedule
from mipscore.simulate.silicon.ramps import SiRamps
from mipscore.simulate.sky.true_sky import make_sky
from mipscore.simulate.truth import truth_file

_CHUNK_DCES = {24: 4, 70: 16, 160: 128}


def simulate(
    folder: Path,
    simulation: Simulation,
    *,
    truth_name: str = "truth.fits",
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Path:
    """Write `r<AORKEY>/ch<N>/raw/`, `cal/` beside it, and the truth into `folder`, and return `folder`."""
    folder = Path(folder)
    simulation = resolve(simulation)
    check_output(folder, simulation, truth_name, overwrite=overwrite)
    dces = make_schedule(simulation)
    sky = make_sky(simulation, dces)
    ramps = GeRamps(simulation, dces, sky) if simulation.array.is_ge else SiRamps(simulation, dces, sky)
    pointing = sky.field.pointing(dces, simulation)
    channel = channel_folder(folder, simulation)
    size = _CHUNK_DCES[simulation.band]
    writer = RawWriter(channel / "raw", simulation, pointing)
    try:
        if channel.exists():
            shutil.rmtree(channel)
        (channel / "raw").mkdir(parents=True)
        for start in range(0, len(dces), size):
            chunk = slice(start, start + size)
            writer.write(dces[chunk], pointing.take(chunk), ramps.observe(dces[chunk]))
            progress(min(chunk.stop / len(dces), 1.0))
        if simulation.calibration:
            (channel / "cal").mkdir()
            for kind, hdus in ramps.calibration_files().items():
                hdus.writeto(channel / "cal" / f"MIPS{simulation.band}_{kind}.fits")
        truth_file(simulation, dces, sky, ramps.truth()).writeto(folder / truth_name, overwrite=True)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: cannot write: {error.strerror or error}") from error
    return folder


def check_output(folder: Path, simulation: Simulation, truth_name: str, *, overwrite: bool) -> None:
    """Refuse to replace files without `overwrite`, and never replace one that was not simulated."""
    channel = channel_folder(folder, simulation)
    existing = [path for path in (*sorted(channel.rglob("*")), folder / truth_name) if path.is_file()]
    if existing and not overwrite:
        name = existing[0] if existing[0].parent == folder else channel
        raise InputError(f"{name}: already exists; choose another folder, or use --overwrite")
    for path in existing:
        if not _is_simulated(path):
            raise InputError(f"{path}: was not written by the simulator, so it will not be overwritten")


def _is_simulated(path: Path) -> bool:
    with path.open("rb") as file:
        return fits.Card("ORIGIN", ORIGIN).image.rstrip().encode() in file.read(2880)
