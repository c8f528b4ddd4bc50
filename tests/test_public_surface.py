"""What has been released must keep working. Add to these lists; never take away or reorder."""

import inspect

import pytest

import mipscore
from mipscore.io.import_settings import ImportSettings
from mipscore.pipeline.steps import ALL_STEPS
from mipsview.cli import main

ARGUMENTS = {
    "load": "path band * cal recipe",
    "reduce": "observation recipe",
    "fit_ramps": "reads read_time gain read_noise * method threshold upward_bonus correlated_noise saturation "
    "reject_first reject_after_hit",
    "measure": "image positions * radius sky_inner sky_outer psf psf_file threshold temperature index catalogue band "
    "progress",
    "Recipe.load": "source",
    "Recipe.save": "self path overwrite",
    "Recipe.set": "self name value",
    "Result.write": "self folder overwrite per_dce * split report",
    "Result.to_ccddata": "self",
    "SlopeResult.write": "self folder overwrite",
}
FLAGS = {
    "demo": "--screenshot --view --theme",
    "reduce": "--output --cal --recipe --set --band --overwrite --per-dce --each --scheduler --split --report",
    "mosaic": "--output --pixel-size --recipe --set --band --overwrite --split --report",
    "measure": "--output --at --positions --find --radius --sky-inner --sky-outer --psf --psf-file --threshold "
    "--temperature --index --catalogue --band --overwrite",
    "inspect": "--cal --set",
    "simulate": "--output --band --mode --readout --fine --seed --aorkey --ideal --no-cal --overwrite --sky "
    "--convolve --background --stars --psf --centre --legs --leg-dces --dce-seconds --angle",
    "calibrate from-bcds": "--output --cal --recipe --set --band --overwrite",
    "calibrate linearity": "--output --cal --recipe --set --band --overwrite --degree --nodes",
    "calibrate dark": "--output --cal --recipe --set --band --overwrite --combine --after-flash",
    "calibrate flux-nonlinearity": "--output --cal --recipe --set --band --overwrite --radius "
    "--sky-inner --sky-outer --correction --levels --stars --pixel-degree --global-degree",
    "calibrate illumination": "--output --cal --recipe --set --band --overwrite --combine --after-flash --level",
    "calibrate flat": "--output --cal --recipe --set --band --overwrite --combine --by-mirror",
    "calibrate flux": "--output --cal --recipe --set --band --overwrite --flux --position --radius --sky-inner "
    "--sky-outer --correction",
    "calibrate sed-response": "--output --cal --recipe --set --band --overwrite --flux --temperature "
    "--spectrum --whole-width",
}
SETTINGS = {
    "import": "aorkeys storage missing_value mirror_frames mirror_wcs mirror_calibration distortion non_prime "
    "mode scale_70 side_b engineering_160 wcs_160 coadding reset_after fatal_pmask_bits "
    "fatal_bcd_bits unit blank_zeros fields use_bcds follow_target rate_east rate_north",
    "reject": "enabled first_reads after_reset stim_first stim_last low high plateaus keep_reset",
    "linearise": "enabled",
    "noise": "source white correlated gain",
    "latents": "enabled source file second_term fit_growth above_background stim_length",
    "jumps": "enabled threshold upward_bonus after_hit until_reset reset_level bend max_jumps readout_threshold",
    "slopes": "method min_reads",
    "stims": "enabled interpolation flashes corrupt pointing",
    "dark": "enabled",
    "flux_nonlinearity": "enabled file pixel_stage global_stage",
    "illumination": "enabled estimate",
    "flux": "factor",
    "onboard": "first_read last_reads rounding difference_read",
    "saturation": "enabled threshold from_header linearise scale_by drop_early recover_early",
    "read2": "enabled",
    "rowdroop": "enabled constant",
    "droop": "enabled coupling extrapolate",
    "jailbars": "enabled split",
    "flat": "enabled by_mirror tolerance",
    "first_dces": "enabled count",
    "self_calibration": "enabled",
    "astrometry": "east north",
    "grid": "pixel_size orientation angle match",
    "level_aors": "enabled",
    "sources": "threshold margin",
    "redundancy": "enabled anchor keep_gradient drift timescale latents afterglow point_response significance "
    "iterations",
    "median_filter": "enabled columns width mask_sources",
    "match_backgrounds": "enabled",
    "outliers": "enabled threshold majority protection spikes judge_pairs repeat_above method",
    "coadd": "weighting",
    "bad_reads": "enabled first_reads saturation plateaus file_flags",
    "reference": "enabled",
    "chop": "enabled pairing",
    "extraction": "column width tilt",
    "wavelengths": "start dispersion rows from_table",
    "response": "enabled file aperture_correction",
    "dark_position": "enabled pairing",
    "total_power": "clip_sources calibration_error",
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_functions_take_their_arguments(name):
    owner, _, method = name.partition(".")
    assert owner in mipscore.__all__
    function = getattr(getattr(mipscore, owner), method) if method else getattr(mipscore, owner)
    parameters = list(inspect.signature(function).parameters)
    positional, _, by_name = (part.split() for part in ARGUMENTS[name].partition("*"))
    assert parameters[: len(positional)] == positional and set(by_name) <= set(parameters)


@pytest.mark.parametrize("command", FLAGS)
def test_commands_take_their_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    assert set(FLAGS[command].split()) <= set(capsys.readouterr().out.replace(",", " ").split())


@pytest.mark.parametrize("step", SETTINGS)
def test_the_settings_that_stored_recipes_name_still_exist(step):
    assert set(SETTINGS[step].split()) <= set((ALL_STEPS | {"import": ImportSettings})[step].model_fields)
