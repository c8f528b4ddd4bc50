"""The questions that can be asked of a result, as far as the window needs them."""

from mipscore.analysis.flash_review import REVERSIBLE, FlashReview, edits_to_use_flash, review_flashes
from mipscore.analysis.latent_tuning import LatentTuner, Mode, region_of
from mipscore.analysis.ramp_detail import DceDetail, RampDetail, SurDetail, inspect_dce, unfitted_ramp
from mipscore.analysis.rough_slopes import rough_slopes
from mipscore.analysis.sky.apertures import Aperture, standard_apertures
from mipscore.analysis.sky.contours import parse_levels, trace_contours
from mipscore.analysis.sky.graticule import GridLine, format_position, grid_lines
from mipscore.analysis.sky.maps import COADDED_LAYERS, MJY_PER_SR, Layer, SkyMap, plan_changes
from mipscore.analysis.sky.photometry import Photometry, cut, measure_aperture
from mipscore.analysis.sky.profiles import brightest, centroid, radial_profile
from mipscore.analysis.sky.region_fluxes import (
    RegionFlux,
    aperture_regions,
    measure_regions,
    write_fluxes,
)
from mipscore.analysis.sky.samp import send_fluxes, send_map
from mipscore.analysis.sky.trace import History, Stack, difference_history, stack_at
from mipscore.analysis.sky_preview import preview_sky
from mipscore.analysis.vetting.candidates import BIN, EDGES, Candidates
from mipscore.analysis.vetting.changes import MOVED, Changes, compare, explain_change
from mipscore.analysis.vetting.influence import Influence, possible_change
from mipscore.analysis.vetting.injection import Recovery, inject_jumps
from mipscore.analysis.vetting.pipeline_rates import PipelineComparison, compare_with_pipeline
from mipscore.analysis.vetting.reasons import REASON_LABELS, Reason, applies, doubtful_read, explain, headline
from mipscore.analysis.vetting.source import ChosenSource, measure_source, usual_aperture
from mipscore.analysis.vetting.suspects import Suspects, find_suspects, in_order_of
from mipscore.analysis.vetting.verdicts import Verdict, overruling, same_outcome, same_settings, verdicts
from mipscore.io.tables.positions import read_positions
from mipscore.io.tables.regions import Region, read_regions, write_regions
from mipscore.io.tables.writing import TABLE_FORMATS
from mipscore.pipeline.hand_work import HandWork, by_hand, without

__all__ = [
    "BIN",
    "COADDED_LAYERS",
    "EDGES",
    "MJY_PER_SR",
    "MOVED",
    "REASON_LABELS",
    "REVERSIBLE",
    "TABLE_FORMATS",
    "Aperture",
    "Candidates",
    "Changes",
    "ChosenSource",
    "DceDetail",
    "FlashReview",
    "GridLine",
    "HandWork",
    "History",
    "Influence",
    "LatentTuner",
    "Layer",
    "Mode",
    "Photometry",
    "PipelineComparison",
    "RampDetail",
    "Reason",
    "Recovery",
    "Region",
    "RegionFlux",
    "SkyMap",
    "Stack",
    "SurDetail",
    "Suspects",
    "Verdict",
    "aperture_regions",
    "applies",
    "brightest",
    "by_hand",
    "centroid",
    "compare",
    "compare_with_pipeline",
    "cut",
    "difference_history",
    "doubtful_read",
    "edits_to_use_flash",
    "explain",
    "explain_change",
    "find_suspects",
    "format_position",
    "grid_lines",
    "headline",
    "in_order_of",
    "inject_jumps",
    "inspect_dce",
    "measure_aperture",
    "measure_regions",
    "measure_source",
    "overruling",
    "parse_levels",
    "plan_changes",
    "possible_change",
    "preview_sky",
    "radial_profile",
    "read_positions",
    "read_regions",
    "region_of",
    "review_flashes",
    "rough_slopes",
    "same_outcome",
    "same_settings",
    "send_fluxes",
    "send_map",
    "stack_at",
    "standard_apertures",
    "trace_contours",
    "unfitted_ramp",
    "usual_aperture",
    "verdicts",
    "without",
    "write_fluxes",
    "write_regions",
]
