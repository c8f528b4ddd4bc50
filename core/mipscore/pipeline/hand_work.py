"""List and remove the user's manual changes: edits, latent values and brush strokes."""

import math
from collections.abc import Collection
from dataclasses import replace

from mipscore.calibration.latents.model import LatentTuning
from mipscore.instrument.edits import Edit
from mipscore.mosaic.regions import SkyRegion
from mipscore.pipeline.plan import Plan

Stroke = tuple[SkyRegion, ...]
HandWork = Edit | LatentTuning | Stroke


def by_hand(plan: Plan) -> list[HandWork]:
    """Edits, latent values and strokes on the source mask. An accepted suspect changes nothing, so it is not here."""
    return [*plan.effective_edits, *plan.tunings, *_strokes(plan.regions)]


def without(plan: Plan, gone: Collection[HandWork]) -> Plan:
    tunings = tuple(each for each in plan.tunings if each not in gone)
    regions = tuple(region for stroke in _strokes(plan.regions) if stroke not in gone for region in stroke)
    return replace(
        plan.without_edits(each for each in gone if isinstance(each, Edit)), tunings=tunings, regions=regions
    )


def _strokes(regions: tuple[SkyRegion, ...]) -> list[Stroke]:
    """A brush leaves a chain of equal circles, each within a radius of the last."""
    starts = [k for k in range(len(regions)) if k == 0 or not _continues(regions[k - 1], regions[k])]
    return [regions[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=False)]


def _continues(last: SkyRegion, region: SkyRegion) -> bool:
    east = math.remainder(region.ra - last.ra, 360) * math.cos(math.radians(region.dec))
    near = 3600 * math.hypot(east, region.dec - last.dec) <= region.radius
    return near and (region.kind, region.radius) == (last.kind, last.radius)
