"""The window's views, named rather than imported: a tab can be offered before its view is loaded or built."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

from mipsview.document.document import Document


class Entry(NamedTuple):
    """The functions are asked only while an observation is open."""

    path: str
    title: str
    applies: Callable[[Document], bool] = lambda document: True
    """Whether there is anything to show. If not, the view is hidden."""
    other_title: Callable[[Document], str | None] = lambda document: None

    def title_for(self, document: Document) -> str:
        return self.other_title(document) or self.title


def _has_latents(document: Document) -> bool:
    observation = document.observation
    return "latents" in document.plan.steps and (observation.band == 24 or bool(observation.dces["stim"].any()))


def _is_chopped(document: Document) -> bool:
    from mipscore.instrument.roles import ROLES_BY_MODE

    return document.observation.mode in ROLES_BY_MODE


VIEWS = {
    "ramps": Entry(
        "mipsview.views.ramps.view.RampsView",
        "Ramps",
        other_title=lambda document: "Frames" if document.observation.readout == "bcd" else None,
    ),
    "stims": Entry(
        "mipsview.views.stims.view.StimsView",
        "Stims",
        _has_latents,
        lambda document: "Latents" if document.observation.band == 24 else None,
    ),
    "mosaic": Entry("mipsview.views.mosaic.view.MosaicView", "Mosaic", lambda document: document.has_mosaic),
    "spectrum": Entry(
        "mipsview.views.spectrum.view.SpectrumView",
        "Spectrum",
        _is_chopped,
        lambda document: "Total Power" if document.observation.mode == "total_power" else None,
    ),
    "selfcal": Entry(
        "mipsview.views.selfcal.view.SelfCalibrationView",
        "Self-calibration",
        lambda document: "self_calibration" in document.plan.steps,
    ),
    "vetting": Entry(
        "mipsview.views.vetting.panel.VettingPanel", "Vetting", lambda document: document.observation.readout != "bcd"
    ),
}
"""In the order of their tabs. At 1280×800 a tab has about 950×590 pixels, and the vetting panel 950×190 of them."""

PANELS = {"vetting": "ramps"}
"""Views that sit under another, in a splitter, and have no tab."""

FIRST_VIEW = "ramps"


def import_view(name: str) -> Any:
    """Its class, a `View`."""
    module, _, cls = VIEWS[name].path.rpartition(".")
    return getattr(importlib.import_module(module), cls)
