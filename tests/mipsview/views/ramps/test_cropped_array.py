import numpy as np

from mipsview.views.ramps.view import RampsView
from support.gui import click_pixel, press, show


def test_only_the_live_side_is_drawn_and_the_arrows_stop_at_its_edge(gui, document):
    view = show(gui, RampsView(document))
    assert np.flatnonzero((~document.observation.dead).any(axis=0)).tolist() == list(range(16))
    assert view.array.canvas.image_item.image.shape == (32, 16)
    click_pixel(view.array, 20, 14)
    view.setFocus()
    for _ in range(3):
        press(view, "Right")
        document.wait_until_idle()
    assert document.pixel == (20, 15)
