"""Small fields drawn at random, to try the map-maker on skies and detectors that it was not tuned for.

field = random_field(seed, tmp_path)
result = mipscore.reduce(field.load())
error = result.sci - field.truth(result)
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import mipscore
from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.observation import Observation
from mipscore.mosaic.coadd import coadd
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.result import Result
from mipscore.simulate.defaults import resolve
from mipscore.simulate.parameters import Galaxy, GeEffects, ObservingPlan, Simulation, Sky
from mipscore.simulate.run import simulate
from mipscore.simulate.schedule import make_schedule
from mipscore.simulate.sky import patterns
from mipscore.simulate.sky.light import Light
from mipscore.simulate.sky.true_sky import JY_PER_ARCSEC2, make_sky

# Legs, DCEs per leg, and the arcsec from the centre that they cover.
_SIZES = {
    (24, "scan"): (2, 13, 250.0),
    (24, "photometry"): (2, 8, 180.0),
    (70, "scan"): (4, 26, 300.0),
    (70, "photometry"): (3, 23, 200.0),
    (160, "scan"): (6, 43, 480.0),
    (160, "photometry"): (4, 49, 260.0),
}
_GALAXY_PEAKS = {24: (2.0, 200.0), 70: (3.0, 300.0), 160: (1.0, 80.0)}
"""MJy/sr, from about the stripes to just short of saturation."""


@dataclass(frozen=True, eq=False)
class SimulatedField:
    folder: Path
    simulations: tuple[Simulation, ...]
    """One for each AOR."""
    description: str

    def load(self) -> Observation:
        return mipscore.load(self.folder)

    def true_frames(self, observation: Observation) -> np.ndarray:
        """(DCE, y, x): the sky on each pixel, in MJy/sr."""
        return np.array([self._light[key] for key in observation.dces[["aorkey", "expid", "dcenum"]].tolist()])

    def truth(self, result: Result) -> np.ndarray:
        """The mosaic of a perfect detector: the true sky, through the result's own measurements and weights."""
        sky = result.sky
        return coadd(sky.overlaps, self.true_frames(result.observation), sky.frames.err, sky.usable, sky.coadding).sci

    @cached_property
    def _light(self) -> dict[tuple[int, int, int], np.ndarray]:
        frames = {}
        for simulation in self.simulations:
            dces = make_schedule(simulation)
            shape = simulation.array.shape
            light = Light(simulation, make_sky(simulation, dces), np.arange(np.prod(shape))).total(dces)
            for (expid, dcenum), frame in zip(dces[["expid", "dcenum"]].tolist(), light, strict=True):
                frames[simulation.aorkey, expid, dcenum] = frame.reshape(shape)
        return frames


def observe(folder: Path, simulation: Simulation, angles: list[float], description: str) -> SimulatedField:
    """One AOR at each angle."""
    aors = tuple(
        resolve(replace(simulation, aorkey=simulation.aorkey + i, plan=replace(simulation.plan, angle=angle)))
        for i, angle in enumerate(angles)
    )
    for i, aor in enumerate(aors):
        simulate(folder, aor, truth_name=f"truth{i or ''}.fits", overwrite=True)
    return SimulatedField(Path(folder), aors, description)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _random_galaxy(rng: np.random.Generator, simulation: Simulation, reach: float) -> Galaxy:
    """From the size of the beam to larger than the map."""
    fwhm = simulation.array.fwhm
    unit = Galaxy(1.0, _log_uniform(rng, fwhm, 1.5 * reach), rng.uniform(0, 85), rng.uniform(0, 180))
    peak = patterns.galaxy(simulation.random("sky", "galaxy"), unit, fwhm).image.max() / JY_PER_ARCSEC2
    return replace(unit, flux=float(_log_uniform(rng, *_GALAXY_PEAKS[simulation.band]) / peak))


def random_field(seed: int, folder: Path) -> SimulatedField:
    """Draw the band, mode, AORs, sky and detector's faults from `seed`, and simulate them into an empty `folder`."""
    rng = np.random.default_rng(seed)
    band = int(rng.choice(list(ARRAYS), p=[2 / 16, 7 / 16, 7 / 16]))
    mode = "scan" if rng.random() < 0.7 else "photometry"
    seconds = int(rng.choice([4, 10] if mode == "scan" else [3, 10]))
    count = rng.integers(1, 4)
    crossing = rng.random() < 0.6
    angles = ((rng.uniform(0, 360) + crossing * rng.uniform(0, 180, count)) % 360).tolist()
    legs, leg_dces, reach = _SIZES[band, mode]
    plan = ObservingPlan(legs=legs, leg_dces=leg_dces, dce_seconds=seconds)
    simulation = Simulation(band=band, mode=mode, seed=seed, plan=plan)

    cirrus = _log_uniform(rng, 0.1, 30) * (rng.random() < 0.75)
    galaxy = _random_galaxy(rng, simulation, reach) if rng.random() < 0.5 else None
    stars = int(rng.integers(0, 7))
    kind = "cirrus" if cirrus else "blank"
    sky = Sky(kind=kind, cirrus_rms=cirrus, galaxy=galaxy, stars=stars, star_field=0.8 * reach)
    ge = GeEffects(
        drift_scale=rng.uniform(0, 3) * (rng.random() < 0.85),
        afterglow=rng.uniform(0.03, 0.15) * (rng.random() < 0.5),
        unsteady_pixels=int(rng.choice([0, 1, 3], p=[0.6, 0.3, 0.1])),
        unsteady_size=_log_uniform(rng, 1, 5) * (4 if band == 70 else 1),
    )

    words = [
        f"seed {seed}: {band} µm {mode}, {seconds} s, AORs at {'/'.join(f'{angle:.0f}' for angle in angles)}°",
        f"cirrus {cirrus:.2g} MJy/sr",
        f"galaxy of {galaxy.flux:.3g} Jy and radius {galaxy.radius:.0f}″" if galaxy else "no galaxy",
        f"{stars} stars",
    ]
    if band != 24:
        words += [f"drift ×{ge.drift_scale:.1f}", f"afterglow {ge.afterglow:.2f}", f"{ge.unsteady_pixels} unsteady"]
        simulation = replace(simulation, ge=ge)
    return observe(folder, replace(simulation, sky=sky), angles, ", ".join(words))


def crossed_cirrus(seed: int, folder: Path, perfect: bool = False) -> SimulatedField:
    """Two 160 µm scans of cirrus at about 90°. `perfect` keeps the sky and noise, and drops drift, latents and glow."""
    rng = np.random.default_rng(seed)
    first = rng.uniform(0, 360)
    between = rng.uniform(80, 100)
    cirrus = _log_uniform(rng, 0.5, 3)
    ge = GeEffects(drift_scale=0.0, latent_a1=0.0) if perfect else GeEffects(afterglow=0.1)
    sky = Sky(kind="cirrus", cirrus_rms=cirrus, stars=4, star_field=450.0)
    simulation = Simulation(band=160, seed=seed, sky=sky, ge=ge, plan=ObservingPlan(legs=8, leg_dces=51, dce_seconds=4))
    description = f"seed {seed}: 160 µm scans {between:.0f}° apart, cirrus {cirrus:.2g} MJy/sr"
    return observe(folder, simulation, [first, first + between], description + ", perfect detector" * perfect)


def faint_cirrus(seed: int, folder: Path) -> SimulatedField:
    """One 70 µm scan of cirrus that is a third as strong as the drift. Odd seeds have afterglow."""
    simulation = Simulation(
        band=70,
        seed=seed,
        sky=Sky(kind="cirrus", cirrus_rms=0.25, stars=4),
        plan=ObservingPlan(legs=8, leg_dces=76, dce_seconds=4),
        ge=GeEffects(afterglow=0.08 if seed % 2 else 0.0),
    )
    return observe(folder, simulation, [np.random.default_rng(seed).uniform(0, 360)], f"seed {seed}: faint cirrus")


def glowing_star(seed: int, folder: Path) -> SimulatedField:
    """A star in 160 µm photometry mode, with dithers so small that its afterglow falls in its own aperture."""
    rng = np.random.default_rng(seed)
    simulation = Simulation(
        band=160,
        mode="photometry",
        seed=seed,
        sky=Sky(kind="blank", stars=0, sources=((0.0, 0.0, 1.0),), psf="telescope"),
        plan=ObservingPlan(dce_seconds=10 if seed % 2 else 3, dither=rng.uniform(20, 60)),
        ge=GeEffects(afterglow=0.1),
    )
    return observe(folder, simulation, [rng.uniform(0, 360)], f"seed {seed}: a star with afterglow")


def smoothed_error(field: SimulatedField, result: Result, beams: float = 2.25) -> float:
    """The rms of mosaic minus truth in MJy/sr, with one constant free, after smoothing to this FWHM."""
    error = result.sci - field.truth(result)
    seen = np.isfinite(error)
    sigma = beams * result.observation.array.fwhm / 2.355 / result.sky.mosaic.grid.pixel_size
    total, weight = (gaussian_filter(each, sigma, mode="constant") for each in (np.nan_to_num(error), seen * 1.0))
    return float(np.std(total[seen] / weight[seen]))


def with_and_without(field: SimulatedField) -> tuple[Result, Result]:
    """The default result, and that with redundancy switched off."""
    observation = field.load()
    reduction = Reduction(observation)
    plan = Plan.default(observation)
    return reduction.run(plan), reduction.run(plan.changed("redundancy", enabled=False))
