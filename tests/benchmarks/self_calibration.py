"""The 24 µm self-calibration on fields drawn at random, against leaving it off and against a perfect detector.

FIRST_SEED and SEEDS in the environment choose the fields. DOWNLOADS=0 leaves out the reference downloads.
"""

import os

import numpy as np
from common import heading, row

import mipscore
from support.downloads_24 import TARGETS, score_download
from support.fields_24 import OFF, random_field
from support.shared import OBSERVATIONS

FIRST_SEED = 4000
"""Seeds below this are for tuning."""


def _pair(wide, fine, digits=4):
    return f"{wide:.{digits}f} / {fine:.{digits}f}"


def random_fields(seeds):
    heading("Field", "On: wide / fine", "Off", "Perfect detector", "On / off", "Stated / wide", "Stars", "Disc")
    scores = []
    for seed in seeds:
        field = random_field(seed)
        runs = (field.observation, None), (field.observation, OFF), (field.perfect, OFF)
        on, off, perfect = (field.score(mipscore.reduce(*run)) for run in runs)
        scores.append((on, off, perfect))
        row(
            field.description,
            *(_pair(each.wide, each.fine) for each in (on, off, perfect)),
            _pair(on.wide / off.wide, on.fine / off.fine, 2),
            f"{on.stated / on.wide:.2f}",
            f"{on.stars:.3f}",
            f"{on.disc:.3f} (off {off.disc:.3f})" if np.isfinite(on.disc) else "",
        )
    print()
    for name in ("wide", "fine"):
        on, off, perfect = np.array([[getattr(each, name) for each in three] for three in scores]).T
        worse = [seed for seed, ratio in zip(seeds, on / off, strict=True) if not ratio <= 1.05]
        print(f"{name}, on / off: median {np.median(on / off):.2f}, worst {max(on / off):.2f}, over 1.05: {worse}")
        print(f"{name}, on / perfect: median {np.median(on / perfect):.2f}, worst {max(on / perfect):.2f}")
    stated = np.array([on.stated / on.wide for on, _, _ in scores])
    within = np.sum((stated > 0.5) & (stated < 2))
    print(f"Stated / wide: median {np.nanmedian(stated):.2f}, {within} of {len(stated)} within a factor of 2")


def downloads():
    heading("Download", "Wide / fine", "Must reach", "Worst", "Stated / wide", "Stars", "Disc")
    for name, target in TARGETS.items():
        score = score_download(name)
        errors = _pair(score["wide"], score["fine"])
        stated = f"{score['stated'] / score['wide']:.2f}"
        row(name, errors, _pair(*target, 3), score["worst"], stated, score["stars"], score.get("disc", ""))


def main():
    first = int(os.environ.get("FIRST_SEED", FIRST_SEED))
    random_fields(range(first, first + int(os.environ.get("SEEDS", "30"))))
    if OBSERVATIONS.exists() and os.environ.get("DOWNLOADS") != "0":
        downloads()
