"""Every number that steers the map-maker and is not a setting, with its reason.

Where a number has a value that switches its mechanism off, a test shows a field that is then worse. Floors and limits
that only keep the arithmetic finite stay beside it.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Ladder:
    """What is expected of the variances of a ladder's levels, before the data are seen."""

    growth: float
    """The mean change in the log of the variance, from one level to the next coarser."""
    scatter: float
    """The scatter of that change."""
    evidence: float = 0.0
    """Degrees of freedom that each level must explain to stay."""


@dataclass(frozen=True, kw_only=True)
class Tuning:
    # The priors.
    sky: Ladder = Ladder(growth=0.7, scatter=0.3)
    """Cirrus has a spectrum near k⁻³, which doubles the variance with each level."""
    own: Ladder = Ladder(growth=0.5, scatter=1.5)
    """A pixel's drift has a timescale of its own, and there are many pixels to measure it from."""
    common: Ladder = Ladder(growth=0.3, scatter=0.7, evidence=0.5)
    """An AOR has only one drift of the whole array, and that can pass for sky."""
    end_scatter: float = 3.0
    """Times the ladder's scatter, for point sources and for a constant offset, which follow no power law."""
    diffuse_evidence: float = 80.0
    """Degrees of freedom below which diffuse sky is taken to be absent. Stripes on blank sky can imitate so many."""
    latent_shape: float = 1.0
    """The variance of what follows a stim flash, over that of the noise. Drifts would add that up to a slope."""
    latent_tail: float = 0.03
    """The same for what a longer time constant adds. 160 µm latents have a second term."""
    longer_tau: float = 2.5
    """That time constant, over τ1."""
    free: float = 10.0
    """Times the variance of all the data: a prior so wide that it constrains nothing."""

    # Sources.
    per_roughness: float = 25.0
    """The variance of a level's coefficients, over the roughness that they give the map."""
    in_cell: float = 3.0
    """On a source, the variance of a cell's own value over the roughness: its core is sharper than any spline."""
    sampling: float = 0.5
    """On a source, the variance of a sample about its cell's value over the roughness: it falls off the centre."""
    noisy_below: float = 3.0
    """Below this many times the noise, roughness is mostly noise, and a source must exceed more at the map's edge."""
    per_height: float = 0.04
    """An excess is at most this times its height squared. Splines reach far, so only those on a source are set free."""
    floor_box: int = 5
    """The side in nodes of the box above whose minimum that height is taken: a little more than a spline covers."""
    source_slack: float = 1.5
    """A source's variance settles at this many times what it needs, so that its flux is not held back."""
    source_evidence: float = 0.3
    """Degrees of freedom that a source's spline must explain, or the drift beside the source would pass for sky."""
    least_source_factor: float = 1e-6
    """How far the variance of a spline that explains less may shrink."""

    # Learning.
    first_own: tuple[float, float, float] = (0.02, 2.0, 0.5)
    """A series' first drift variance: at the finest level, its factor per level, and its limit, over the noise.

    Fast drifts start small, so that they grow only as far as the data demand.
    """
    first_common: tuple[float, float, float] = (0.002, 3.0, 1.0)
    """The same for the whole array."""
    overshoot: float = 1.5
    """Levels share the work, so each one alone asks for too small a change."""
    largest_step: float = 2.5
    """Of the log of a variance in one iteration, so that a poor first map cannot throw it far."""
    learning_gain: float = 1.5
    """The gain in χ² below which the solver stops. The priors need only a rough solution."""
    last_gain: float = 0.05
    """The same for the last solution. The widest stripes hold little χ², and settle last."""
    most_steps: int = 400
    """Of the solver, which then reports that it has not converged."""
    settled: float = 0.005
    """The change of the drifts in one iteration, over the noise, at which to stop. The priors change for longer."""

    # Measurements that misbehave.
    outlier: float = 4.0
    """σ at which a measurement's weight has halved. Noise hardly reaches that, and a missed hit does."""
    most_square: float = 25.0
    """The most that one residual adds to a measured variance, in σ², so that a few hits do not set it."""
    drifting_series: float = 4.0
    """σ by which a series must drift more than the others to get a variance of its own. Chance gives less."""
    unsteady_variance: float = 2.5
    """The variance of a pixel's residuals over the usual one, at which its errors are raised. Sound ones have less."""
    unsteady_chi2: float = 200.0
    """The excess χ² that this needs as well, so that one cosmic ray is not enough."""
    unsteady_square: float = 50.0
    """The most that one measurement adds to that χ²."""

    # The other signals.
    least_afterglow: float = 0.007
    """Errors of gain on bright cirrus can pass for a smaller one."""
    backward_share: float = 0.5
    """The share of the time-reversed afterglow that is taken off the template.

    With none, a wrong prior for the sky biases the size. With all, too little is left to find it in small dithers.
    """
    afterglow_shape: float = 0.2
    """The fraction by which its size may be off because its time constant is."""
    point_source: float = 5.0
    """σ in one cell from which a peak shows the point response. Lower ones are partly noise."""
    point_caution: float = 2.0
    """σ added to `significance`. A pixel falls on the same part of its cell in each leg, so errors repeat."""
    weight_error: float = 0.1
    """The fraction by which the weights may be off, which must not pass for a scatter of the latents."""
    walk_lag: int = 3
    """Knots between the times that are compared to measure a 70 µm pixel's drift. Nearer ones share their noise."""
    walk_significance: float = 6.0
    """Times noise / √n, or about 4σ: the excess variance that shows such a drift."""

    # What is subtracted, and its error.
    widening: float = 2.5
    """The factor per level by which the last solution widens the prior of the widest sky.

    A field holds few such waves, so their size is poorly known. Too narrow a prior removes sky, and too wide a one
    costs little.
    """
    widen_above: int = 2
    """The level above which it does so. Finer ones are well measured."""
    wide: float = 1.5
    """The FWHM in beams above which drift can pass for sky."""
    most_held_back: float = 0.75
    """The largest share of the wide drift that is left in the data. Removing an uncertain one can do harm."""
    uncertain: float = 0.9
    """The relative error of the wide drift at which half of that share is left."""
    bright: float = 4.0
    """Diffuse sky this many times stronger than the drift brings errors of gain, which the simulations lack."""
    most_caution: float = 3.2
    """The factor by which the simulations' error is raised on such a sky. On a faint one nothing is held back."""
    allowance: float = 1.5
    """The drift that is left, over that in the simulations, which know their priors exactly."""


TUNING = Tuning()
