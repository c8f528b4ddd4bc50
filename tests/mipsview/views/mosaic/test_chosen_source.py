"""An aperture placed on the mosaic is the source that the other tabs follow."""

import pytest

from mipscore.analysis.vetting.source import measure_source
from support.gui import click_pixel, press, settle
from support.star_field import FLUX, star_pixel


def test_placing_an_aperture_chooses_the_source_in_every_band(view):
    document = view.document
    heard = []
    document.source_changed.connect(lambda: heard.append(document.source))
    press(view, "E")
    settle(view)
    assert document.source is None
    click_pixel(view.display.main, *star_pixel(document))
    settle(view)
    (source,) = heard
    assert measure_source(document.result, source) == view.aperture_tool.reading.now
    assert view.aperture_tool.reading.now.flux == pytest.approx(FLUX, rel=0.01)
    document.switch_to("mips160")
    assert (document.source.position, document.source.aperture.radius) == (source.position, 24)
    document.set_observations(document.observations)
    assert document.source is None
