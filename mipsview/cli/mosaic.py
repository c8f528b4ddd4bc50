"""`mipsview mosaic`: calibrated frames to a mosaic."""

import argparse
from pathlib import Path

from mipscore import InputError
from mipsview.cli import options


def add_parser(subparsers: options.Subparsers) -> None:
    parser = subparsers.add_parser(
        "mosaic", help="mosaic calibrated frames (BCDs) or other images", description=__doc__
    )
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="folders, zips or FITS files of frames")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="FILE.fits", help="the mosaic to write")
    parser.add_argument("--pixel-size", type=float, metavar="ARCSEC", help="by default, that of the archive's mosaics")
    options.add_recipe_options(parser)
    options.add_output_options(parser)
    options.add_product_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mipscore.io.archive.load import load_calibrated
    from mipscore.io.atomic import check_free, write_all_or_nothing
    from mipscore.io.sources import FITS_ENDING
    from mipscore.pipeline.export import mosaic_writer, refuse_inputs, report_writer, split_writers
    from mipscore.pipeline.job import reduce_all
    from mipscore.pipeline.result import Result

    recipe = options.recipe_from(args)
    if args.pixel_size is not None:
        recipe = recipe.set("grid.pixel_size", args.pixel_size)
    check_free(args.output, args.overwrite)
    with options.progress_bar() as show:
        settings = recipe.import_settings
        found = load_calibrated(
            args.paths, band=args.band, settings=settings, progress=lambda done: show("Reading", done)
        )
        if len(found) > 1:
            names = ", ".join(each.name for each in found)
            ways = "choose one with --band, by its folder or with --set import.aorkeys=, or let `reduce` write them all"
            raise InputError(f"{found[0].origin}: holds {names}; {ways}")
        (result,) = reduce_all(found, recipe, show)
        assert isinstance(result, Result)
    stem = args.output.with_name(FITS_ENDING.sub("", args.output.name) or args.output.name)
    writers = {args.output: mosaic_writer(result)} | (split_writers(result, stem) if args.split else {})
    if args.report:
        writers[stem.with_name(f"{stem.name}_report.html")] = report_writer(result)
    refuse_inputs(list(writers), [result])
    written = write_all_or_nothing(writers, args.overwrite)
    options.print_summary(result)
    options.warn_of_unused_settings(args, [result.recipe])
    options.print_written(written)
    return 0
