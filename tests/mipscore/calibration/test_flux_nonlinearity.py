import numpy as np
import pytest

from mipscore import InputError
from mipscore.calibration.germanium.flux_nonlinearity import Curves, FluxTable, correct_flux_nonlinearity
from mipscore.instrument.observation import CalibrationFile, Frames

COLUMNS = {"BACKGROUND": [0.0, 0.0, 0.2, 0.2], "SOURCE": [1.0, 0.0, 0.0, 1.0], "RESPONSE": [1.0, 1.2, 1.4, 1.0]}


def table(data=(), **changes):
    columns = {name: np.array(values) for name, values in (COLUMNS | changes).items() if values is not None}
    return FluxTable.from_file(CalibrationFile("MIPS70_FLUXNL.fits", np.array(data), columns), (1, 2))


def test_the_response_is_linear_between_nodes_and_held_beyond_them():
    sources = np.array([-1.0, 0.5, 5.0]).reshape(3, 1, 1)
    for background, wanted in ((0.0, [1.2, 1.1, 1]), (0.1, [1.3, 1.15, 1]), (9.0, [1.4, 1.2, 1])):
        np.testing.assert_allclose(table().overall.at(sources, background).ravel(), wanted)


def test_each_aor_has_its_own_background_and_errors_scale_with_the_values():
    curves = Curves(np.array([0.1, 0.2]), np.zeros(2), np.array([2.0, 4.0]))
    sci = np.array([0.1, 0.1, 0.5, np.nan, 0.2, 0.2, 0.6]).reshape(-1, 1, 1)
    frames = Frames(sci, sci / 10, np.zeros(sci.shape, np.uint16))
    corrected = correct_flux_nonlinearity(frames, np.array([1, 1, 1, 1, 2, 2, 2]), [curves])
    np.testing.assert_allclose(corrected.sci.ravel(), [0.05, 0.05, 0.25, np.nan, 0.05, 0.05, 0.15])
    np.testing.assert_allclose(corrected.err, corrected.sci / 10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"SOURCE": None}, "column SOURCE"),
        ({"RESPONSE": [1, np.nan, 1, 1]}, "column RESPONSE"),
        ({"RESPONSE": [1, 0, 1, 1]}, "must be positive"),
        ({"data": np.ones((2, 1, 2))}, "column PIXEL_BACKGROUND"),
        ({"data": np.ones((2, 3, 3)), "PIXEL_BACKGROUND": [0, 0], "PIXEL_SOURCE": [0, 1]}, "must be 2×1×2"),
    ],
)
def test_a_malformed_table_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=f"MIPS70_FLUXNL.fits: .*{message}"):
        table(**changes)
