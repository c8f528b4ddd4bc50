"""The sections of the report. One that does not apply says why."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mipscore.calibration.germanium.flashes import FLASH_LABELS, FlashState
from mipscore.calibration.germanium.stims import flash_history, typical_repeatability
from mipscore.calibration.latents.model import LatentSettings, LatentTuning
from mipscore.instrument.edits import Edit, only
from mipscore.instrument.flags import JumpKind
from mipscore.instrument.observation import Observation
from mipscore.io.observation_cards import time_cards
from mipscore.pipeline.hand_work import HandWork, by_hand
from mipscore.pipeline.reduced import Reduced
from mipscore.pipeline.report import figures
from mipscore.pipeline.report.markup import Html, bullets, document, figure, join, table, tag
from mipscore.pipeline.report.methods import methods
from mipscore.pipeline.report.statistics import jump_rates, science_events, typical_error
from mipscore.version import __version__
from mipscore.wording import READOUT_NAMES, mode_name

Section = Iterator[Html]


def _remark(text: str) -> Html:
    return tag("p", text, class_="muted")


def _summary(result: Reduced) -> Iterator[tuple[str, str]]:
    observation = result.observation
    array = result.observation.array.mips
    mosaic = result.sky.mosaic
    times = {key: value for key, (value, _) in time_cards(observation, result.frames_used).items()}
    mode = f"{mode_name(observation.mode)}, " if observation.band else ""
    yield (
        "Data",
        f"{mode}{READOUT_NAMES[observation.readout]}; {result.frames_used.sum()} of {len(observation)} DCEs used",
    )
    if aorkeys := [str(each) for each in np.unique(observation.dces["aorkey"]) if each]:
        yield "AORKEY", ", ".join(aorkeys)
    if dates := [times[key][:19].replace("T", " ") for key in ("DATE-OBS", "DATE-END") if key in times]:
        yield "Observed", " to ".join(dates) + " UTC"
    if "EXPTIME" in times:
        yield "Exposure", f"{times['EXPTIME']:.3g} s per DCE, {times['EXPTOTAL']:.0f} s in all"
    if power := result.total_power:
        errors = f"± {power.error:.2g} (statistical) ± {power.calibration_error:.2g} (calibration)"
        yield "Surface brightness", f"{power.brightness:.5g} {errors} MJy/sr"
    if observation.mode == "sed":
        return
    yield "Mosaic", f"{mosaic.sci.shape[1]} × {len(mosaic.sci)} pixels of {mosaic.grid.pixel_size:.3g}″"
    errors = f"{typical_error(result):.2g} MJy/sr in a typical pixel"
    if known := result.sky.uncertainty:
        errors += f"; {known.large_scale:.2g} MJy/sr on large scales"
    yield "Error", errors + (f"; {array.calibration_error:.0%} from the flight calibration" if array else "")
    if halves := result.sky.halves:
        verdict = "The error on large scales was raised to cover it" if halves.raised else "The stated errors cover it"
        yield "Two halves of the data", f"Half their difference is {halves.rms:.2g} MJy/sr on large scales. {verdict}"
    if array:
        yield "Band", f"{array.wavelength:g} µm, with a beam about {array.fwhm:g}″ wide (FWHM)"


def _warnings(result: Reduced) -> Section:
    yield from (tag("p", f"{each}.", class_="warning") for each in result.warnings)
    if not result.warnings:
        yield tag("p", "There are no warnings.", class_="good")


def _mosaic(result: Reduced) -> Section:
    array = result.observation.array.mips
    picture = figures.sky_map(result.sky.mosaic, array.fwhm if array else 0.0)
    beam = " The circle at the lower left is the beam." * bool(array)
    yield figure(picture, "The mosaic", f"The stretch is asinh, and white areas have no data.{beam}")


def _coverage(result: Reduced) -> Section:
    mosaic = result.sky.mosaic
    median = np.median(mosaic.cov[mosaic.cov > 0]) if mosaic.cov.any() else 0
    caption = f"The median coverage is {median:.1f} frames. Errors are 1σ, and those of neighbours are correlated."
    yield figure(figures.depth(mosaic), "Coverage and error of each pixel", caption)


def _spectrum(result: Reduced) -> Section:
    if result.spectrum is None:
        yield _remark("No spectrum was extracted.")
    else:
        yield figure(figures.spectrum(result.spectrum), "The spectrum", "The bars are statistical errors, at 1σ.")


def _stims(result: Reduced) -> Section:
    observation = result.observation
    stims = result.calibrated.stims
    if stims is None:
        is_24 = observation.band == 24
        yield _remark("The 24 µm array needs no stim flashes." if is_24 else "These frames were calibrated already.")
        return
    history = flash_history(observation, stims, ~observation.dead)
    dces = observation.dces
    steps = np.where(np.diff(dces["aorkey"]), dces["exptime"][:-1], np.diff(dces["time"]))
    picture = figures.stim_history(np.cumsum([0, *steps]) / 60, dces["aorkey"], history)
    states = Counter(stims.flashes.state.tolist())
    caption = f"The mean over the array. Of {states.total()} flashes, {states.pop(FlashState.GOOD, 0)} were used"
    caption += "".join(f"; {FLASH_LABELS[FlashState(state)]}: {count}" for state, count in states.items()) + "."
    if np.isfinite(scatter := typical_repeatability(observation, stims)):
        caption += f" In a typical pixel they repeat to {scatter:.2g}%."
    yield figure(picture, "Stim signal against time", caption)


def _latents(result: Reduced) -> Section:
    observation = result.observation
    latents = result.calibrated.latents
    note = result.notes.get(LatentSettings.key)
    if latents is None or note is None:
        yield _remark("No latents were fitted to these frames.")
        return
    is_off = note.state == "off"
    yield tag("p", "The step was switched off, so no latent was subtracted." if is_off else f"Applied: {note.text}.")
    curve = latents.folded.curve(latents.applied, ~observation.dead)
    if len(curve.time):
        picture = figures.latent_fit(curve, "source" if observation.band == 24 else "flash")
        caption = (
            f"The mean over the array. In the first 30 s its rms is {curve.before:.3%}, and the model "
            f"{'would leave' if is_off else 'leaves'} {curve.after:.3%}; noise alone would leave {curve.noise:.3%}."
        )
        yield figure(picture, "The latent and its model", caption)


def _jumps(result: Reduced) -> Section:
    if (events := science_events(result)) is None:
        yield _remark("These data have no ramps to search. Cosmic rays are left to the rejection of outliers.")
        return
    jumps, spikes, readouts = (events[events["kind"] == kind.value] for kind in JumpKind)
    rate, by_dce, by_pixel = jump_rates(result)
    yield tag(
        "p",
        f"The science DCEs have {len(jumps)} jumps, or {rate:.3g} per pixel per second. "
        f"Besides these there are {len(spikes)} noise spikes, and {len(readouts)} steps that a whole readout shared.",
    )
    if len(jumps):
        picture = figures.jumps(jumps["dn"], by_dce, by_pixel)
        yield figure(picture, "Jump statistics", "Jumps by size, by DCE and by pixel. Dead pixels are grey.")


def _bcds(result: Reduced) -> Section:
    if (agreement := result.observation.agreement) is None:
        yield _remark("There is no comparison: it needs both the raw DCEs and the archive's BCDs of them.")
        return
    problems = "; ".join(agreement.problems)
    verdict = f"They disagree: {problems}." if problems else "Our frames agree with the archive's BCDs."
    yield tag("p", verdict, class_="warning" if problems else "good")
    caption = " ".join(f"{each}." for each in agreement.summary)
    yield figure(figures.against_bcds(agreement), "Our frames against the BCDs, by pixel and by DCE", caption)


def _describe(work: HandWork, observation: Observation) -> str:
    if isinstance(work, Edit):
        aor = f", AOR {work.aorkey}" if work.aorkey else ""
        return work.describe() + aor + " (ignored: not in this observation)" * (not len(work.dces_in(observation)))
    if isinstance(work, LatentTuning):
        where = ", ".join(f"({x}, {y})" for x, y in work.pixels[:8]) or "the whole array"
        more = f" and {len(work.pixels) - 8} more pixels" * (len(work.pixels) > 8)
        return f"Latent {work.parameter} {'×' if work.mode == 'factor' else '='} {work.value:g}, for {where}{more}"
    kind = "Source" if work[0].kind == "source" else "Blank sky"
    first = work[0]
    circles = f"{len(work)} circles" if len(work) > 1 else "a circle"
    return f"{kind} drawn on the mask: {circles} of radius {first.radius:.4g}″, from {first.ra:.5f}°, {first.dec:+.5f}°"


def _hand_edits(result: Reduced) -> Section:
    if work := by_hand(result.plan):
        yield bullets(_describe(each, result.observation) for each in work)
        yield _remark("DCEs are named EXPID/DCENUM. Pixels (x, y) and reads count from 1.")
    else:
        yield _remark("Nothing was changed by hand.")
    if accepted := len(only(result.plan.edits, ["accept"])):
        yield _remark(f"Suspects that were looked at and accepted, which changes nothing: {accepted}.")


def _steps(result: Reduced) -> Section:
    observation = result.observation
    rows = []
    for key, settings in result.plan.steps.items():
        note = result.notes[key]
        changed = []
        for each in settings.declarations():
            if (value := getattr(settings, each.name)) != each.default_for(observation.band):
                changed.append(f"{key}.{each.name} = {Path(value).name if each.is_file else value}")
        outcome = note.text if note.state == "done" else ": ".join(filter(None, [note.state, note.text]))
        own = [tag("div", f"Not the default: {', '.join(changed)}", class_="muted")] if changed else []
        rows.append((settings.title, join([outcome or "done", *own])))
    yield table(rows)


def _inputs(result: Reduced) -> Section:
    def without_folders(line: str) -> str:
        for file in result.observation.calibration.values():
            line = line.replace(file.path, Path(file.path).name)
        return line

    report = result.observation.report
    headings = {"Found": report.found, "Assumed": report.assumed, "Missing": report.missing, "Skipped": report.skipped}
    yield table(
        (title, join(tag("div", without_folders(each)) for each in lines)) for title, lines in headings.items() if lines
    )


def _methods(result: Reduced) -> Section:
    text, cited = methods(result, len(by_hand(result.plan)))
    yield tag("p", text)
    yield tag("p", "Please cite:")
    yield bullets(cited)
    if result.observation.array.mips and not result.observation.data_sets:
        yield _remark("The files have no data set identifier (DS_IDENT), so name the data by their AORKEY.")


def report_page(result: Reduced) -> bytes:
    """The whole page, in UTF-8. It holds no date, so the same reduction gives the same bytes."""
    observation = result.observation
    main = {"Spectrum": _spectrum} if observation.mode == "sed" else {"Mosaic": _mosaic, "Coverage": _coverage}
    sections = {"Warnings": _warnings, **main, "Stim history": _stims, "Latent fit": _latents}
    sections |= {"Jump statistics": _jumps, "Comparison with the BCDs": _bcds, "Hand edits": _hand_edits}
    sections |= {"Steps": _steps, "Input files": _inputs, "Methods": _methods}
    links = []
    body = []
    for title, section in sections.items():
        anchor = title.lower().replace(" ", "-")
        links.append(tag("a", title, href=f"#{anchor}"))
        body.append(tag("section", tag("h2", title), *section(result), id=anchor))
    array = observation.array.mips
    title = (observation.target or observation.name) + (f" at {array.band} µm" if array else "")
    origin = _remark(f"{observation.name}, reduced with mipsview {__version__}")
    return document(title, origin, table(_summary(result)), tag("nav", *links), *body)
