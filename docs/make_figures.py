"""Draw the pictures (simulated data): python docs/make_figures.py [PART ...], with the names in `PARTS`."""

import contextlib
import io
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from PIL import Image

import mipscore
from mipscore.pipeline.steps import stages_of
from mipscore.simulate.parameters import GeEffects, ObservingPlan, Simulation, Sky
from mipscore.simulate.run import simulate

IMAGES = Path(__file__).parent / "images"
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#007a5a"
RED = "#c23b00"
GREY = "#666666"
READ_TIME = 0.131
"""Seconds between reads at 70 µm."""
STYLE = {"font.size": 10, "axes.spines.top": False, "axes.spines.right": False, "figure.constrained_layout.use": True}


def save(figure, name):
    """Write a PNG with a small palette, which keeps the file small."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=100)
    plt.close(figure)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(IMAGES / name, optimize=True)


def point_at(axes, text, target, place, colour="black"):
    """Put `text` at `place`, in fractions of the axes, with an arrow to the data point `target`."""
    arrow = {"arrowstyle": "->", "color": colour, "shrinkB": 5}
    axes.annotate(text, target, place, textcoords="axes fraction", color=colour, va="center", arrowprops=arrow)


def simulated(folder, simulation):
    return mipscore.load(simulate(Path(tempfile.mkdtemp(dir=folder)), simulation))


def draw_flow(name, rows):
    """Draw a row of stages for each observation in `rows`, which is keyed by the words for its input files."""
    stages = {label: stages_of(observation) for label, observation in rows.items()}
    heights = [max(map(len, each.values())) + 2.4 for each in stages.values()]
    size = (9, 0.24 * sum(heights) + 0.3)
    figure, panels = plt.subplots(len(rows), squeeze=False, figsize=size, height_ratios=heights)
    for axes, height, (label, row) in zip(panels.flat, heights, stages.items(), strict=True):
        axes.set(xlim=(0, 9), ylim=(height, 0))
        axes.axis("off")
        middle = height / 2
        width = 6.9 / len(row) - 0.3
        axes.text(0.45, middle, label, ha="center", va="center")
        axes.text(8.6, middle, "Mosaic\n(MJy/sr)", ha="center", va="center")
        edges = 1.2 + (width + 0.3) * np.arange(len(row) + 1)
        for left in edges:
            axes.annotate("", (left, middle), (left - 0.3, middle), arrowprops={"arrowstyle": "-|>", "color": "black"})
        number = 0
        for left, (title, steps) in zip(edges, row.items(), strict=False):
            axes.add_patch(plt.Rectangle((left, 0.2), width, height - 0.4, facecolor="#eaf3fa", edgecolor=BLUE))
            axes.text(left + 0.1, 1, title, weight="bold", color=BLUE, va="center")
            for line, step in enumerate(steps):
                number += 1
                axes.text(left + 0.1, 2.2 + line, f"{number}. {step.title}", va="center", size=9.5)
    save(figure, name)


def draw_ramp():
    """Draw one bright 70 µm ramp, and what `fit_ramps` makes of it."""
    slope = 11500
    gain = 7.1
    read_noise = 18
    saturation = 60000
    hit = 15
    random = np.random.default_rng(1)
    time = READ_TIME * np.arange(1, 33)
    reads = 9000 + np.cumsum(random.poisson(slope * READ_TIME * gain, len(time))) / gain
    # The reset's offset and the hit are far larger than usual, so that they show at this scale.
    reads[0] -= 4000
    reads[hit:] += 8000
    for later, tail in enumerate((1200, 600, 300), start=1):
        reads[hit + later :] += tail
    reads = np.minimum(reads + random.normal(0, read_noise, len(time)), saturation)
    fit = mipscore.fit_ramps(
        reads, READ_TIME, gain, read_noise, saturation=saturation, reject_first=1, reject_after_hit=3
    )
    jump = np.flatnonzero(fit.jumps)[0]
    used = np.flatnonzero(~fit.rejected)

    figure, axes = plt.subplots(figsize=(9, 4.2))
    axes.plot(time[used], reads[used], "o", color=BLUE, label="Read used in the fit")
    axes.plot(time[fit.rejected], reads[fit.rejected], "x", color=RED, mew=2, ms=7, label="Rejected read")
    for number, segment in enumerate((used[used < jump], used[used >= jump]), start=1):
        line = reads[segment].mean() + fit.slope * (time[segment] - time[segment].mean())
        label = f"Fitted slope: {fit.slope:.0f} ± {fit.error:.0f} DN/s (true: {slope})" if number == 1 else None
        axes.plot(time[segment], line, color=BLUE, label=label)
        axes.text(time[segment].mean() + 0.05, line.mean() - 5000, f"Segment {number}", color=BLUE)
    axes.axhline(saturation, color=GREY, ls=":")
    axes.text(0.05, saturation + 1000, "Saturation level", color=GREY)
    point_at(axes, "The first read follows the reset", (time[0], reads[0]), (0.13, 0.06), RED)
    step = (time[jump - 1 : jump + 1], reads[jump - 1 : jump + 1])
    axes.plot(*step, color=GREY, ls="--")
    point_at(axes, "A cosmic-ray hit makes a jump", np.mean(step, axis=1), (0.08, 0.6))
    point_at(axes, "Three reads after the hit are rejected", (time[jump + 1], reads[jump + 1]), (0.12, 0.78), RED)
    point_at(axes, "Saturated reads", (time[-3], reads[-3]), (0.85, 0.68), RED)
    axes.set(xlabel="Time since the reset (s)", ylabel="Raw read (DN)", xlim=(0, 4.35), ylim=(0, 66000))
    axes.legend(loc="lower right", frameon=False)
    save(figure, "ramp.png")


def draw_stim_cycle(observation, folder):
    """Draw one pixel's slopes on blank sky, with its flashes and the stim signal between them."""
    tables = {}
    for corrected in (False, True):
        recipe = mipscore.Recipe().set("latents.enabled", corrected).set("redundancy.enabled", False)
        mipscore.reduce(observation, recipe).write(folder, overwrite=True)
        with fits.open(folder / "mips70_frames.fits") as hdus:
            tables[corrected] = [np.array(hdus[name].data) for name in ("SLOPE", "DCES", "STIMS")]
            is_stim = hdus["DCES"].data["STIM"].copy()
    slopes, dces, stims = tables[True]
    flashes = stims[1:]  # the first flash has no background DCE
    y, x = np.argwhere((flashes["PIXEL_STATE"] == 0).all(axis=0))[100]
    time = dces["TIME"]
    before = tables[False][0][:, y, x]
    after = slopes[:, y, x]
    flash_time = flashes["TIME"]
    signal = flashes["SIGNAL"][:, y, x]
    error = flashes["ERROR"][:, y, x]

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5.6), height_ratios=(2, 3))
    top.errorbar(flash_time, signal, error, fmt="D", color=ORANGE)
    for i in range(len(flashes) - 1):
        near = slice(max(i - 1, 0), i + 3)
        span = flash_time[i : i + 2]
        line = np.polyfit(flash_time[near], signal[near], 1, w=1 / error[near])
        top.plot(span, np.polyval(line, span), color=GREEN)
        if i == 1:
            middle = (span.mean(), np.polyval(line, span.mean()))
            point_at(top, "Interpolated stim signal:\neach slope is divided by it", middle, (0.55, 0.12), GREEN)
    point_at(top, "A flash, minus its background DCE", (flash_time[1], signal[1]), (0.38, 0.93))
    top.margins(y=0.6)
    top.set(ylabel="Stim signal (DN/s)")

    bottom.plot(time[~is_stim], before[~is_stim], "o", ms=4, color=RED, label="Before the latent correction")
    bottom.plot(time[~is_stim], after[~is_stim], "o", ms=4, color=BLUE, mfc="none", label="After it")
    for start in flash_time:
        bottom.axvspan(start - 2, start + 2, color=ORANGE, alpha=0.4, lw=0)
    flash = np.flatnonzero(is_stim)[2]
    level = np.nanmedian(after[~is_stim])
    peak = np.nanmax(before[~is_stim])
    point_at(bottom, "Background DCE", (time[flash - 1], before[flash - 1]), (0.13, 0.05))
    point_at(bottom, "Stim flash (off the scale)", (time[flash], peak), (0.09, 0.93))
    point_at(bottom, "Fading latent", (time[flash + 2], before[flash + 2]), (0.45, 0.68), RED)
    bottom.set(xlabel="Time (s)", ylabel="Slope (DN/s)", xlim=(flash_time[0] - 8, flash_time[3] + 8))
    bottom.set_ylim(level - 0.4 * (peak - level), peak + 0.45 * (peak - level))
    bottom.legend(loc="upper right", ncols=2, framealpha=1)
    save(figure, "stim-cycle.png")


def draw_redundancy(folder):
    sky = Sky(kind="cirrus", cirrus_rms=0.4, stars=6)
    observation = simulated(
        folder, Simulation(seed=7, sky=sky, ge=GeEffects(drift_scale=2.0), plan=ObservingPlan(angle=0.0))
    )
    products = mipscore.reduce(observation).sky
    images = {"Before": products.before_image, "After": products.mosaic.sci, "Removed": products.removed_image}
    figure, panels = plt.subplots(1, 3, figsize=(8, 3.6))
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        shown = axes.imshow(image - np.nanmedian(image), origin="lower", cmap="gray", vmin=-2, vmax=2)
        axes.set_title(title)
        axes.set_axis_off()
    figure.colorbar(shown, label="MJy/sr from the median")
    save(figure, "redundancy.png")


@contextlib.contextmanager
def demo_window(*paths):
    """The window on the reduced demo or on other `paths`, and a function that saves its picture once all is drawn."""
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    from mipsview.window.application import application, finish
    from mipsview.window.main_window import MainWindow
    from mipsview.window.screenshot import save_picture, wait_for

    def snap(name):
        wait_for(window)
        save_picture(window, IMAGES / name)
        Image.open(IMAGES / name).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(IMAGES / name)

    application()
    window = MainWindow(remember=False)
    window.show()
    if paths:
        window.session.open(paths)
    else:
        window.session.open_demo()
    wait_for(window)
    for strip in (window.demo_hints, window.warning_banner):
        strip.buttons["Dismiss"].click()
    yield window, snap
    finish(window)


def draw_window():
    with demo_window() as (window, snap):
        window.document.select(dce=205, pixel=(19, 6))  # on the nebula, with a hit
        snap("window.png")


def draw_other_ramps():
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support.exposures import write_jwst

    y, x = np.indices((96, 96))
    rate = np.full(y.shape, 8.0)
    for row, column, peak in np.random.default_rng(2).uniform((5, 5, 5), (90, 90, 60), (14, 3)):
        rate += peak * np.exp(-((y - row) ** 2 + (x - column) ** 2) / 6)
    exposure = {"instrument": "MIRI", "integrations": 4, "groups": 30, "start": (401, 401), "hits": 300, "hit_dn": 35}
    with tempfile.TemporaryDirectory() as scratch:
        truth = write_jwst(Path(scratch) / "simulated_uncal.fits", shape=rate.shape, rate=rate, **exposure)
        with demo_window(truth.path) as (window, snap):
            window.workspace.views["vetting"].step(1)
            snap("other-ramps.png")


def draw_mosaic_tab():
    from mipscore.analysis.sky.profiles import brightest
    from mipsview.views.mosaic.display import CompareMode, Scale
    from mipsview.widgets.parts import select_data

    with demo_window() as (window, snap):
        document = window.document
        view = window.workspace.views["mosaic"]
        window.workspace.show_view("mosaic")
        document.wait_until_idle()
        star = brightest(document.result.sky.mosaic)
        view.pixel_tool.click(view.display.shown, (star[0] + 14, star[1] + 9))
        snap("mosaic-pixel.png")
        view.pin()
        document.change_setting("redundancy", "enabled", False)
        document.select_step("redundancy")
        view.tabs.setCurrentWidget(view.aperture_tool)
        select_data(view.mode_box, CompareMode.SIDE_BY_SIDE)
        view.scale_action.trigger()
        view.footprint_action.trigger()
        document.wait_until_idle()
        view.aperture_tool.click(view.display.shown, star)
        view.aperture_tool.centre_on_source()
        view.display.set_scale(Scale((10.0, 25.0), "linear"))
        snap("mosaic-compare.png")


def draw_stims_tab():
    from mipscore.calibration.latents.model import LatentTuning
    from mipsview.window.banner import Banner

    def snap(name):
        document.wait_until_idle()
        for banner in window.findChildren(Banner):
            banner.hide()
        snap_window(name)

    with demo_window() as (window, snap_window), tempfile.TemporaryDirectory() as scratch:
        document = window.document
        view = window.workspace.views["stims"]
        window.workspace.show_view("stims")
        document.wait_until_idle()
        document.apply(document.plan.with_tuning(LatentTuning(parameter="a1", mode="factor", value=0.5)), "Halve a1")
        snap("latents-array.png")
        document.undo_stack.undo()
        document.wait_until_idle()
        view.map.worst.click()
        document.wait_until_idle()
        view.controls.buttons["match"].click()
        snap("latents-pixel.png")
        slow_scan = Simulation(band=160, plan=ObservingPlan(legs=6, leg_dces=97, dce_seconds=10))
        document.set_observations([simulated(scratch, slow_scan)])
        view.log_axis.setChecked(True)
        snap("latents-160.png")
        document.undo_stack.setClean()


def draw_vetting():
    from mipsview.window.banner import Banner

    with demo_window() as (window, snap):
        document = window.document
        panel = window.workspace.views["vetting"]
        for banner in window.findChildren(Banner):
            banner.hide()
        panel.suspect_list.source_button.menu().actions()[0].trigger()
        document.wait_until_idle()
        panel.step(1)
        for _ in range(2):
            panel.accept()
        snap("vetting-suspects.png")
        strips = []
        for page in (panel.sheet, panel.histogram, panel.injection):
            panel.tabs.setCurrentIndex(panel.pages.indexOf(page))
            for threshold in (4.0, 5.0) if page is panel.injection else ():
                document.change_setting("jumps", "threshold", threshold)
                document.wait_until_idle()
                panel.inject()
                document.wait_until_idle()
            for _ in range(2):  # plots settle as they are first painted
                document.wait_until_idle()
                panel.grab().save(str(IMAGES / "vetting-tabs.png"))
            strips.append(np.array(Image.open(IMAGES / "vetting-tabs.png").convert("RGB")))
        Image.fromarray(np.vstack(strips)).quantize(256, Image.Quantize.FASTOCTREE).save(IMAGES / "vetting-tabs.png")


def draw_algorithms():
    plt.switch_backend("agg")
    plt.rcParams.update(STYLE)
    with tempfile.TemporaryDirectory() as scratch:
        sky = Sky(kind="blank", stars=0)
        short = ObservingPlan(legs=1, leg_dces=4, dce_seconds=3)
        scan = ObservingPlan(legs=1, leg_dces=121, dce_seconds=4, stim_period=20)
        ge = simulated(scratch, Simulation(sky=sky, plan=scan, ge=GeEffects(latent_a1=0.02)))
        raw, sur = (simulated(scratch, Simulation(band=24, readout=r, sky=sky, plan=short)) for r in ("raw", "sur"))
        draw_flow("steps-ge.png", {"Raw\nramps\n(DN)": ge})
        draw_redundancy(scratch)
        draw_flow("steps-24.png", {"RAW\nramps": raw, "SUR\nframes": sur})
        bcds = {"70 or\n160 µm\nBCDs": replace(ge, readout="bcd"), "24 µm\nBCDs": replace(sur, readout="bcd")}
        draw_flow("steps-bcd.png", bcds)
        draw_ramp()
        draw_stim_cycle(ge, Path(scratch) / "out")


PARTS = {
    "algorithms": draw_algorithms,
    "window": draw_window,
    "vetting": draw_vetting,
    "mosaic": draw_mosaic_tab,
    "latents": draw_stims_tab,
    "other_ramps": draw_other_ramps,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
