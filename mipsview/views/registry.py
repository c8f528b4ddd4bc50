"""The window's views, named rather than imported so that the window can appear before they load the core."""

import importlib

from mipsview.views.base import View

VIEWS = {
    "ramps": "mipsview.views.ramps.view.RampsView",
    "stims": "mipsview.views.stims.view.StimsView",
    "mosaic": "mipsview.views.mosaic.view.MosaicView",
    "spectrum": "mipsview.views.spectrum.view.SpectrumView",
    "vetting": "mipsview.views.vetting.panel.VettingPanel",
}
"""In the order of their tabs. At 1280×800 a tab has about 950×590 pixels, and the vetting panel 950×190 of them."""

PANELS = {"vetting": "ramps"}
"""Views that sit under another, in a splitter, and have no tab."""


def import_view(name: str) -> type[View]:
    module, _, cls = VIEWS[name].rpartition(".")
    return getattr(importlib.import_module(module), cls)
