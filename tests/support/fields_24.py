"""Simulated 24 µm fields, made directly as calibrated frames, to try the self-calibration on.

field = random_field(seed)
on = field.score(mipscore.reduce(field.observation))
off = field.score(mipscore.reduce(field.observation, OFF))
best = field.score(mipscore.reduce(field.perfect, OFF))
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_dilation, binary_fill_holes, distance_transform_cdt, gaussian_filter

import mipscore
from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import DCE_DTYPE, Frames, Observation
from mipscore.instrument.pointing import Pointing
from mipscore.mosaic.coadd import coadd
from mipscore.simulate.defaults import resolve
from mipscore.simulate.events import draw_events
from mipscore.simulate.geometry import Field
from mipscore.simulate.parameters import (
    FlightFaults,
    Galaxy,
    ObservingPlan,
    SiEffects,
    Simulation,
    Sky,
    Transient,
    flight_faults,
)
from mipscore.simulate.schedule import make_schedule
from mipscore.simulate.silicon.flight import HARD_SATURATION, FlightModel
from mipscore.simulate.sky.light import Light
from mipscore.simulate.sky.true_sky import make_sky

OFF = (
    mipscore.Recipe()
    .set("self_calibration.enabled", False)
    .set("jailbars.enabled", False)
    .set("redundancy.enabled", False)
)
ARRAY = ARRAYS[24]
_DAY = 86400.0
_WIDTH = 319.0
"""Of the array, in arcsec."""
_SATURATING = 2.0
"""Jy."""
_MISSED_HITS = 0.1
"""The share of hits that stay in a calibrated frame."""


@dataclass(frozen=True)
class Score:
    """Errors are in MJy/sr, and fluxes are over the true ones. What the field cannot give is NaN."""

    wide: float
    """The rms of mosaic minus truth, smoothed over 3.3 FWHM, with a plane free."""
    fine: float
    """The same on the scale of one FWHM."""
    worst: float
    """The largest of the fine errors."""
    stated: float
    """LSERR."""
    stars: float
    """The median."""
    disc: float


def _noise(dces, light, si):
    """(DCE, y, x), MJy/sr: that of a line fitted to the reads."""
    seconds = dces["exptime"][:, None, None].astype(np.float32)
    photons = 1.2 * si.photon_noise**2 * ARRAY.flux_factor / (ARRAY.gain * seconds)
    reads = 12 * (si.read_noise * ARRAY.flux_factor) ** 2 * ARRAY.read_time / seconds**3
    return np.sqrt(photons * np.maximum(light, 0) + reads, dtype=np.float32)


def _add_short_latents(sci, dces, light, simulation):
    si = simulation.si
    trapped = np.zeros(ARRAY.shape, np.float32)
    for i in np.flatnonzero(dces["dcenum"] > 0):
        if dces["dcenum"][i] == 1:
            trapped[:] = 0
        trapped *= np.exp(-(dces["time"][i] - dces["time"][i - 1]) / si.latent_tau)
        trapped += si.latent * np.clip(light[i - 1] - simulation.sky.background, 0, HARD_SATURATION)
        gap = dces["time"][i] - dces["time"][i - 1] - dces["exptime"][i - 1]
        sci[i] += trapped * np.exp((5 - gap - dces["exptime"][i] / 2) / si.latent_tau)


def _calibrated(simulation, dces, light):
    """`sci` and `err` of one AOR. The noise does not depend on the faults."""
    si = simulation.si
    model = FlightModel(simulation, simulation.sky.background)
    sci = np.array([model.distort(dce, frame) for dce, frame in zip(dces, light, strict=True)], np.float32)
    sci[dces["dcenum"] == 0] *= 1 - si.first_dce_loss
    if si.latent:
        _add_short_latents(sci, dces, light, simulation)
    err = _noise(dces, light, si)
    rng = simulation.random("noise", "frames")
    sci += err * rng.standard_normal(sci.shape, np.float32)
    cube = sci.reshape(len(sci), 1, -1)
    draw_events(rng, cube.shape, _MISSED_HITS * si.hit_rate * dces["exptime"].max(), (0.5, 30.0)).add_to(cube)
    return sci, err


def _headers(simulation, dces):
    rows = np.zeros(len(dces), DCE_DTYPE)
    for name in ("expid", "dcenum", "exptime", "csm_pred"):
        rows[name] = dces[name]
    rows["aorkey"] = simulation.aorkey
    rows["time"] = simulation.plan.start + dces["time"]
    rows["mjd"] = 53312.5 + rows["time"] / _DAY
    rows["read_time"] = ARRAY.read_time
    rows["coadded"] = 1
    rows["satthdif"] = np.nan
    return rows


class Field24:
    """One resolved `Simulation` for each AOR, all of one sky and one detector."""

    def __init__(self, simulations, description=""):
        self.simulations = simulations
        self.description = description
        self._aors = []
        pointings = []
        for simulation in simulations:
            dces = make_schedule(simulation)
            sky = make_sky(simulation, dces)
            light = Light(simulation, sky, np.arange(np.prod(ARRAY.shape)))
            frames = np.concatenate([light.total(dces[i : i + 2]) for i in range(0, len(dces), 2)])
            self._aors.append((simulation, dces, frames.reshape(-1, *ARRAY.shape)))
            pointings.append(sky.field.pointing(dces, simulation))
        self._pointing = Pointing(*(np.concatenate([getattr(p, f.name) for p in pointings]) for f in fields(Pointing)))

    @cached_property
    def observation(self):
        """BCDs, with the faults of the simulations."""
        return self.seen_by(self.simulations[0].si)

    @cached_property
    def perfect(self):
        """The same sky and noise, with no faults and no latents."""
        return self.seen_by(replace(self.simulations[0].si, flight=FlightFaults(), latent=0.0))

    @cached_property
    def true_frames(self):
        """(DCE, y, x): the light on each pixel, in MJy/sr, with every AOR on the background of the first."""
        level = self.simulations[0].sky.background
        return np.concatenate([light + (level - aor.sky.background) for aor, _, light in self._aors])

    def seen_by(self, si):
        """The field as BCDs from a detector with these `SiEffects`."""
        made = [_calibrated(replace(aor, si=si), dces, light) for aor, dces, light in self._aors]
        sci, err = (np.concatenate(each) for each in zip(*made, strict=True))
        dead = np.zeros(ARRAY.shape, bool)
        dead.flat[self.simulations[0].random("detector", "dead").permutation(dead.size)[: si.dead_pixels]] = True
        mask = np.zeros(sci.shape, np.uint16)
        mask[sci > HARD_SATURATION] = Flag.SATURATED | Flag.MISSING
        mask[:, dead] = Flag.DEAD | Flag.MISSING
        sci[mask > 0] = np.nan
        err[mask > 0] = np.nan
        return Observation(
            name="mips24",
            array=ARRAY,
            mode=self.simulations[0].mode,
            readout="bcd",
            reads=np.zeros((len(sci), 0, *ARRAY.shape), np.uint16),
            dces=np.concatenate([_headers(aor, dces) for aor, dces, _ in self._aors]),
            pointing=self._pointing,
            dead=dead,
            frames=Frames(sci, err, mask),
            corrected={} if si.latent else {"latents": np.ones(len(sci), bool)},
        )

    def truth(self, result):
        """The true sky, through the result's own measurements and weights."""
        sky = result.sky
        return coadd(sky.overlaps, self.true_frames, sky.frames.err, sky.usable, sky.coadding).sci

    def distance(self, result, east, north):
        """(y, x): arcsec on the mosaic from a place in the field."""
        grid = result.sky.mosaic.grid
        field = Field(self.simulations[0].sky.centre, 0.0)
        x, y = grid.to_pixel(*field.to_sky(*(field.turn @ (east, north))))
        rows, columns = np.indices(result.sci.shape, sparse=True)
        return np.hypot(columns - x, rows - y) * grid.pixel_size

    def score(self, result):
        truth = self.truth(result)
        sky = self.simulations[0].sky
        stars = [
            flux_ratio(result.sci, truth, self.distance(result, east, north) / ARRAY.fwhm, 1.2, (2, 3.5))
            for east, north, flux in sky.sources
            if flux < _SATURATING
        ]
        stars = [each for each in stars if np.isfinite(each)]
        disc = np.nan
        if sky.galaxy:
            disc = flux_ratio(result.sci, truth, self.distance(result, 0, 0) / sky.galaxy.radius, 1, (1, 1.35))
        known = result.sky.uncertainty
        return Score(
            *_errors(result.sci, truth, result.sky.mosaic.grid.pixel_size),
            stated=known.large_scale if known else np.nan,
            stars=float(np.median(stars)) if stars else np.nan,
            disc=disc,
        )


def flux_ratio(image, truth, distance, radius, annulus):
    """The flux within `radius`, above the mean of the annulus, over that of the truth."""
    seen = np.isfinite(image - truth)
    inside = seen & (distance < radius)
    ring = seen & (distance > annulus[0]) & (distance < annulus[1])
    if not (inside.any() and ring.any()):
        return np.nan
    found, wanted = (np.sum(each[inside] - each[ring].mean(dtype=float), dtype=float) for each in (image, truth))
    return float(found / wanted)


def _errors(image, truth, pixel):
    """Wide, fine and worst, away from sharp peaks of the sky and the outer arcminute of the map."""
    beam = ARRAY.fwhm / pixel
    seen = np.isfinite(image - truth)
    truth = np.where(seen, truth, 0)
    blurred = gaussian_filter(truth, beam) / gaussian_filter(seen.astype(np.float32), beam).clip(1e-6)
    sharp = binary_dilation(seen & (np.abs(truth - blurred) > 1), iterations=round(beam))
    inner = distance_transform_cdt(np.pad(binary_fill_holes(seen), 1), "taxicab")[1:-1, 1:-1] > round(60 / pixel)
    used = seen & ~sharp & inner
    error = (image - truth)[used].astype(float)
    plane = np.column_stack([np.ones(len(error)), *np.nonzero(used)])
    left = np.zeros(image.shape, np.float32)
    left[used] = error - plane @ np.linalg.lstsq(plane, error, rcond=None)[0]

    def smooth(beams):
        return gaussian_filter(left, beams * beam)[used] / gaussian_filter(used.astype(np.float32), beams * beam)[used]

    fine = smooth(1 / 2.355) - smooth(3)
    return float(smooth(3.3 / 12**0.5).std()), float(fine.std()), float(np.abs(fine).max())


def observe(simulation, angles, *, zodiacal_change=0.0, description=""):
    """One AOR at each angle, a day apart, over which the background grows by the fraction `zodiacal_change`."""
    simulation = resolve(simulation)
    aors = []
    for i, angle in enumerate(angles):
        sky = replace(simulation.sky, background=simulation.sky.background * (1 + i * zodiacal_change))
        plan = replace(simulation.plan, angle=angle, start=i * _DAY)
        aors.append(replace(simulation, aorkey=simulation.aorkey + i, sky=sky, plan=plan))
    return Field24(tuple(aors), description)


def _log_uniform(rng, low, high):
    return float(low * (high / low) ** rng.random())


def _random_plan(rng, mode, aors):
    """For 40 to 250 frames in all."""
    frames = _log_uniform(rng, max(44, 28 * aors), 240) / aors
    if mode == "photometry":
        cycles = max(1, int(frames / 14))
        return ObservingPlan(legs=2, leg_dces=7 * cycles + 1, dce_seconds=int(rng.choice([3, 10, 30])))
    legs = int(rng.integers(1, min(4, int(frames / 14)) + 1))
    legs = max(legs, int(np.ceil(frames / 60)))
    return ObservingPlan(
        legs=legs,
        leg_dces=int(frames / legs),
        dce_seconds=int(rng.choice([4, 10])),
        step=rng.uniform(22, 40),
        leg_spacing=_WIDTH * rng.uniform(0.75, 1),
    )


def _random_sky(rng, aors):
    """The sky, and words for it. Its sources lie where every AOR sees most of them."""
    kind = str(rng.choice(["blank", "confusion", "faint cirrus", "bright cirrus", "galaxy"]))
    cirrus = {"faint cirrus": _log_uniform(rng, 0.05, 0.5), "bright cirrus": _log_uniform(rng, 2, 20)}.get(kind, 0.0)
    words = [f"{kind} {cirrus:.2g}" if cirrus else kind]
    galaxy = None
    if kind == "galaxy":
        radius = _log_uniform(rng, 60, 330)
        flux = _log_uniform(rng, 0.5, 8) * (radius / 200) ** 2
        galaxy = Galaxy(flux, radius, rng.uniform(0, 75), rng.uniform(0, 180))
        words = [f"galaxy {flux:.2g} Jy, {radius:.0f}″"]
    sources = [(*rng.uniform(-130, 130, 2), flux) for flux in np.geomspace(0.004, 0.1, 5)]
    if rng.random() < 0.35:
        fluxes = [_log_uniform(rng, 8, 100) for _ in range(rng.integers(1, 3))]
        sources += [(*rng.uniform(-130, 130, 2), flux) for flux in fluxes]
        words.append(f"saturated {'+'.join(f'{flux:.0f}' for flux in fluxes)} Jy")
    transients = []
    if aors > 1 and rng.random() < 0.5:
        for epoch in _DAY * np.arange(aors):
            motion = tuple(rng.normal(0, 40, 2))
            transients.append(Transient(*rng.uniform(-130, 130, 2), _log_uniform(rng, 0.002, 0.2), motion, epoch=epoch))
        transients.append(Transient(*rng.uniform(-130, 130, 2), _log_uniform(rng, 0.01, 0.3), amplitude=0.3))
        words.append("transients")
    sky = Sky(
        kind="cirrus" if cirrus else "blank",
        background=_log_uniform(rng, 16, 60),
        cirrus_rms=cirrus,
        cirrus_index=rng.uniform(-3.3, -2.6),
        confusion=rng.uniform(0.03, 0.1) if kind in ("confusion", "galaxy") else 0.0,
        galaxy=galaxy,
        stars=0,
        sources=tuple(sources),
        transients=tuple(transients),
        psf="telescope",
    )
    return sky, words


def random_field(seed):
    """Draw the mode, the AORs, the sky and the strength of the faults from `seed`."""
    rng = np.random.default_rng([24, seed])
    mode = "scan" if rng.random() < 0.65 else "photometry"
    aors = int(rng.integers(1, 4))
    spread = rng.choice([0, 8, 90])
    angles = (rng.uniform(0, 360) + spread * rng.uniform(-1, 1, aors)) % 360
    plan = _random_plan(rng, mode, aors)
    sky, about_sky = _random_sky(rng, aors)
    strength = rng.uniform(0.2, 2) if rng.random() < 0.85 else 0.0
    spot_rate = rng.uniform(0.05, 0.35) * rng.choice([-1, 1])
    si = SiEffects(flight=flight_faults(strength, spot_rate=spot_rate))
    layout = f"{mode} {plan.legs}×{plan.leg_dces}, {plan.dce_seconds} s"
    if mode == "scan" and plan.legs > 1:
        layout += f", overlap {1 - plan.leg_spacing / _WIDTH:.0%}"
    words = [
        f"seed {seed}: {layout}",
        f"at {'/'.join(f'{angle:.0f}' for angle in angles)}°",
        *about_sky,
        f"faults ×{strength:.1f}",
        f"spot rate {spot_rate:.2f}",
    ]
    simulation = Simulation(band=24, mode=mode, seed=seed, sky=sky, plan=plan, si=si)
    return observe(simulation, angles.tolist(), zodiacal_change=rng.normal(0, 0.01), description=", ".join(words))
