"""Tell which AORs look at one field, and name each field."""

import re
from collections import Counter, defaultdict

import numpy as np

from mipscore.instrument.findings import Report
from mipscore.instrument.pointing import unit_vectors
from mipscore.io.archive.moving_target import is_moving
from mipscore.io.fits.header import text
from mipscore.io.frames.wcs_cards import read_pointing
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings

IMAGING_GAP = 0.5
"""Degrees between the nearest frames of two AORs, beyond which they are different fields."""
CHOPPED_GAP = 1 / 60
"""The same for SED and Total Power, whose AORs are averaged whatever they point at."""
_LONGEST_NAME = 24


def split_fields(entries: list[Entry], gap: float, *, by_motion: bool) -> list[list[Entry]]:
    """The DCEs of each field, the largest first. An AOR is never split.

    With `by_motion`, an AOR that follows a moving target is a field by itself. One with no pointing joins the largest.
    """
    by_aor: dict[int, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_aor[entry.identity[0]].append(entry)
    if len(by_aor) == 1:
        return [entries]
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    aors = [by_aor[aorkey] for aorkey in sorted(by_aor)]
    trees = [KDTree(_directions(aor)) for aor in aors]
    fixed = [n for n, aor in enumerate(aors) if trees[n].n and not (by_motion and is_moving(aor[0].header))]
    linked = np.zeros((len(aors), len(aors)), bool)
    for place, first in enumerate(fixed):
        for second in fixed[:place]:
            linked[first, second] = trees[first].count_neighbors(trees[second], np.radians(gap)) > 0
    labels = connected_components(linked, directed=False)[1]
    pointed = np.array([tree.n > 0 for tree in trees])
    labels[~pointed] = np.bincount(labels, np.where(pointed, [len(aor) for aor in aors], 0)).argmax()
    fields: dict[int, list[Entry]] = defaultdict(list)
    for label, aor in zip(labels, aors, strict=True):
        fields[label] += aor
    return sorted(fields.values(), key=len, reverse=True)


def _directions(entries: list[Entry]) -> np.ndarray:
    """(frame, 3). RA 0, Dec 0 exactly is a placeholder, which would link unrelated AORs."""
    ra, dec = read_pointing(entries, ImportSettings(distortion="none"), Report()).crval.T
    known = np.isfinite(ra + dec) & ((ra != 0) | (dec != 0))
    return unit_vectors(ra[known], dec[known])


def field_names(fields: list[list[Entry]]) -> list[str]:
    """For file names: the target, with the first AORKEY where that does not tell the fields apart."""
    targets = [Counter(text(entry.header, "OBJECT") for entry in field).most_common(1)[0][0] for field in fields]
    words = [re.sub(r"[^a-z0-9]", "", target)[:_LONGEST_NAME] for target in targets]
    aors = [f"r{max(min(entry.identity[0] for entry in field), 0)}" for field in fields]
    return [
        word if word and words.count(word) == 1 else f"{word}_{aor}".lstrip("_")
        for word, aor in zip(words, aors, strict=True)
    ]
