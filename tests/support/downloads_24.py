"""The four simulated 24 µm downloads of the reference data, judged by its scorer."""

import sys
import tempfile
from unittest.mock import patch

import mipscore
from support.shared import OBSERVATIONS, SHARED, scorer

TARGETS = {"deep24": (0.009, 0.015), "galaxy24": (0.015, 0.021), "nebula24": (0.04, 0.03), "star24": (0.012, 0.011)}
"""The largest wide and fine errors allowed, in MJy/sr."""


def score_download(name):
    with patch.object(sys, "path", [*sys.path, str(SHARED)]):  # the scorer imports a script beside it
        score24 = scorer("score24")
    result = mipscore.reduce(mipscore.load(OBSERVATIONS / name / "download.zip"))
    with tempfile.TemporaryDirectory() as folder:
        return score24(str(result.write(folder)[0]), str(OBSERVATIONS / name / "truth.fits.gz"))
