"""`mipsview inspect`: say what was found, assumed, skipped and missing."""

import argparse
from pathlib import Path

from mipsview.cli import options


def add_parser(subparsers: options.Subparsers) -> None:
    parser = subparsers.add_parser(
        "inspect",
        help="list what was found, assumed, skipped and missing",
        description="Read the files as a reduction would, and print a report that can be pasted into a bug report.",
    )
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="folders, zips or FITS files")
    parser.add_argument("--cal", type=Path, metavar="DIR", help="a folder of calibration files")
    options.add_set_option(parser, "change an import setting", "import")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mipscore.io.archive.load import Refusal
    from mipscore.io.archive.report import describe
    from mipscore.io.import_settings import ImportSettings
    from mipscore.pipeline.loading import load_observations

    values = {name.removeprefix("import."): value for name, value in options.assignments(args, "import")}
    settings = ImportSettings().changed(**values)
    try:
        print(describe(load_observations(args.paths, band=None, cal=args.cal, settings=settings)))
    except Refusal as refusal:
        print(describe(refusal.observations, refusal.skipped))
        raise
    return 0
