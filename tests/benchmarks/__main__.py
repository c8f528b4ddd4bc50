"""Print the measured tables of the pages under docs/: `python tests/benchmarks [PART ...]`."""

import importlib
import sys
from pathlib import Path

# Imported before tests/ joins the path, where folders have the same names.
import mipscore  # noqa: F401
import mipsview  # noqa: F401

PARTS = (
    "speed",
    "window_speed",
    "full_frame_window",
    "scaling",
    "fitters",
    "real_ramps",
    "exposures",
    "reference",
    "downloads",
    "skies",
    "map_maker",
    "self_calibration",
    "latent_tuning",
    "suspect_ranking",
    "calibration_files",
    "readouts",
    "modes",
    "star_fluxes",
    "paper_preset",
)
ONLY_IF_NAMED = ("soak", "product_hashes")

sys.path.append(str(Path(__file__).resolve().parents[1]))
if unknown := set(sys.argv[1:]) - {*PARTS, *ONLY_IF_NAMED}:
    sys.exit(f"no such part: {', '.join(unknown)}; choose from {', '.join(PARTS + ONLY_IF_NAMED)}")
for part in sys.argv[1:] or PARTS:
    print(f"\n## {part}", flush=True)
    importlib.import_module(part).main()
