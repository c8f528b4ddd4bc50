import numpy as np
import pytest
from astropy.coordinates import Angle

from mipscore.analysis.sky.graticule import format_dec, format_position, format_ra, grid_lines
from mipscore.mosaic.geometry.grid import Grid


def test_positions_read_as_astronomers_write_them():
    assert format_position(337.41, -20.837) == "22:29:38.4 −20:50:13"
    assert format_dec(-0.5) == "−00:30:00"
    assert format_dec(10.123456, 2) == "+10:07:24.44"
    assert format_ra(np.nan) == "–"


def test_rounding_carries():
    assert format_ra(359.99999) == "00:00:00.0"
    assert format_dec(29.99999) == "+30:00:00"
    assert format_dec(-1e-9) == "+00:00:00"


@pytest.mark.parametrize("centre", [(337.41, -20.84), (0.01, 0.0), (80.0, 90.0), (10.0, -89.9)])
def test_lines_lie_where_their_labels_say(centre):
    grid = Grid.centred((400, 300), *centre, 4.0, 30)
    lines = grid_lines(grid)
    for axis in ("ra", "dec"):
        assert 2 <= sum(line.axis == axis for line in lines) <= 9
    for line in lines:
        drawn = np.isfinite(line.x)
        ra, dec = grid.wcs.pixel_to_world_values(line.x[drawn], line.y[drawn])
        labelled = Angle(line.label.replace("−", "-"), "hourangle" if line.axis == "ra" else "deg").deg
        miss = ((ra - labelled + 180) % 360 - 180) * np.cos(np.radians(dec)) if line.axis == "ra" else dec - labelled
        assert np.abs(miss).max() < 1e-8
        assert -0.51 < line.anchor[0] < 300 and -0.51 < line.anchor[1] < 400


def test_a_zoomed_region_gets_finer_lines():
    lines = grid_lines(Grid.centred((400, 300), 150, 30, 4.0), region=(100, 120, 200, 220))
    decs = [line.value for line in lines if line.axis == "dec"]
    np.testing.assert_allclose(np.diff(decs), 15 / 3600)
    assert len(decs) >= 5
