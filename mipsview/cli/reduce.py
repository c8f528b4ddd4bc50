"""`mipsview reduce`: raw files to products."""

import argparse
from pathlib import Path

from mipscore import InputError
from mipsview.cli import batch, options


def add_parser(subparsers: options.Subparsers) -> None:
    parser = subparsers.add_parser(
        "reduce", help="reduce raw DCEs, or other ramps, to FITS products", description=__doc__
    )
    parser.add_argument("paths", nargs="*", type=Path, metavar="PATH", help="by default, the inputs of the recipe")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="OUT", help="the folder to write to")
    parser.add_argument("--cal", type=Path, metavar="DIR", help="calibration files, in place of those in cal/")
    options.add_recipe_options(parser)
    options.add_output_options(parser)
    options.add_product_options(parser)
    parser.add_argument("--per-dce", action="store_true", help="also write each DCE's image, error and mask, for MOPEX")
    group = parser.add_argument_group("batch")
    group.add_argument(
        "--each",
        action="store_true",
        help="reduce every AOR separately, into OUT/r<AORKEY>; a rerun keeps those finished with the same recipe",
    )
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="with --each, run on this Dask scheduler's workers, such as HOST:8786"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mipscore.pipeline.export import DEFAULT_PRODUCTS, PRODUCTS, choose_products, export
    from mipscore.pipeline.job import reduce_all, refuse_existing, resolve

    job = resolve(options.recipe_from(args), args.paths, args.cal, args.band)
    if not job.paths:
        raise InputError("no PATH was given, and no recipe that names its inputs")
    products = choose_products(per_dce=args.per_dce, split=args.split, report=args.report)
    if args.each:
        return batch.run_each(job, products, args)
    if args.scheduler is not None:
        raise InputError("--scheduler shares out whole AORs, so it needs --each")
    with options.progress_bar() as show:
        observations = job.load(lambda done: show("Reading", done))
        if not args.overwrite:
            refuse_existing(observations, args.output)
        results = reduce_all(observations, job.recipe, show)
        show("Writing", 0)
        written = export(results, args.output, overwrite=args.overwrite, chosen=products)
    for result in results:
        options.print_summary(result)
    options.warn_of_unused_settings(args, [result.recipe for result in results])
    for key in products:
        if key not in DEFAULT_PRODUCTS and not any(map(PRODUCTS[key].applies, observations)):
            print(f"Warning: --{key.replace('_', '-')} has no effect: it applies to none of these observations")
    options.print_written(written)
    return 0
