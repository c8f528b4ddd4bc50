"""The lines of text around the mosaic."""

import numpy as np

from mipscore.analysis.sky.graticule import format_position
from mipscore.analysis.sky.maps import SkyMap, plan_changes
from mipsview.views.mosaic.display import MosaicLayers
from mipsview.views.mosaic.tool import Point
from mipsview.widgets.figures import with_error


def describe_pixel(shown: MosaicLayers, point: Point) -> str:
    """Empty off the image."""
    x, y = np.rint(point)
    if not (0 <= y < shown.now.shape[0] and 0 <= x < shown.now.shape[1]):
        return ""
    pixel = (int(y), int(x))
    current = shown.current
    mosaic = shown.current.mosaic
    parts = [f"x {x + 1:.0f}  y {y + 1:.0f}"]
    if current.on_sky and np.isfinite(position := current.position_of(x, y)).all():
        parts.append(format_position(*position))
    if np.isfinite(mosaic.sci[pixel]):
        parts.append(f"{with_error(mosaic.sci[pixel], mosaic.err[pixel])} {current.unit}".strip())
        if np.isfinite(mosaic.cov[pixel]):
            parts.append(f"{mosaic.cov[pixel]:.1f} {current.unit_of('coverage') or 'coverage'}")
    else:
        parts.append("no data")
    if shown.layer not in ("image", "uncertainty", "coverage") and np.isfinite(shown.now[pixel]):
        parts.append(f"{shown.layer}: {with_error(shown.now[pixel], 0)}")
    if shown.then is not None:
        parts.append(f"A {with_error(shown.then[pixel], 0)}")
    return " · ".join(parts)


def describe_reference(shown: MosaicLayers) -> str:
    reference = shown.reference
    result = shown.current.result
    if reference is None:
        return ""
    if reference.result is None:
        return f"A: {reference.name}"
    if result is None or reference.result.observation.inputs != result.observation.inputs:
        return f"A: {reference.result.observation.origin}"
    return "A → now: " + ("; ".join(plan_changes(reference.result.plan, result.plan)) or "no setting changed")


def warning_for(current: SkyMap) -> str:
    """What must be known before the picture is believed, if anything."""
    if not current.on_sky:
        return f"Positions and sizes are in pixels. {current.name}: {current.wcs_problem}."
    if current.is_filtered:
        return "The archive has filtered this image, so extended sources have lost most of their flux."
    result = current.result
    if result and result.sky.redundancy and not result.sky.redundancy.anchored:
        return "Redundancy: not anchored, so only what the overlaps constrain is removed."
    return ""
