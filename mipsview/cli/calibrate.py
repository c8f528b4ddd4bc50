"""`mipsview calibrate`: build calibration files from raw DCEs."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mipsview.cli import options

if TYPE_CHECKING:
    from mipscore.settings import Declaration


def add_parser(subparsers: options.Subparsers) -> None:
    # The kinds come from the core, which is slow to import, so all arguments pass to a second parser made on demand.
    parser = subparsers.add_parser("calibrate", help="build calibration files", add_help=False, prefix_chars="\0")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    parser.set_defaults(run=run)


def _add_parameter(group: Any, declared: "Declaration") -> None:
    default = declared.zero_means if declared.zero_means and not declared.default else declared.default
    details = [f"{' and '.join(map(str, declared.bands))} µm"] if declared.bands else []
    details += [f"default {default}"] if default else []
    text = f"{declared.label}. {declared.help}" + (f" ({'; '.join(details)})" if details else "")
    how: dict[str, Any] = {"metavar": "FILE" if declared.is_file else (declared.unit or declared.name).upper()}
    if declared.kind is bool:
        how = {"action": argparse.BooleanOptionalAction}
    elif declared.choices:
        how = {"choices": declared.choices}
    group.add_argument(f"--{declared.name.replace('_', '-')}", help=text.replace("%", "%%"), **how)


def _parser() -> argparse.ArgumentParser:
    from mipscore.builders.kinds import BUILDERS

    parser = argparse.ArgumentParser(
        prog="mipsview calibrate",
        description="Build calibration files from raw DCEs. Build them in the order below: each uses the earlier ones.",
    )
    kinds = parser.add_subparsers(title="kinds", metavar="KIND", required=True)
    for builder in BUILDERS.values():
        text = f"{builder.help} ({', '.join(map(str, builder.bands))} µm)"
        own = kinds.add_parser(builder.name, help=text, description=text)
        own.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="folders, zips or FITS files of raw DCEs")
        own.add_argument("-o", "--output", required=True, type=Path, metavar="DIR", help="the folder to write to")
        own.add_argument(
            "--cal", type=Path, metavar="DIR", help="the other calibration files; by default those in the output folder"
        )
        options.add_recipe_options(own)
        options.add_output_options(own)
        group = own.add_argument_group("parameters")
        for declared in builder.parameters.declarations():
            if any(map(declared.applies_to, builder.bands)):
                _add_parameter(group, declared)
        own.set_defaults(builder=builder)
    return parser


def run(outer: argparse.Namespace) -> int:
    from mipscore.builders.build import build, earlier_files, write_products
    from mipscore.pipeline.job import resolve

    args = _parser().parse_args(outer.arguments)
    model = args.builder.parameters
    given = {name: value for name in model.model_fields if (value := getattr(args, name, None)) is not None}
    job = resolve(options.recipe_from(args), args.paths, args.cal or earlier_files(args.output), args.band)
    with options.progress_bar() as show:
        products, skipped = build(args.builder, job, model().changed(**given), show)
    written = write_products(products, args.output, overwrite=args.overwrite)
    for product in products:
        print(product.summary)
        for title, lines in (("Used", product.used), ("Caution", product.cautions)):
            for line in lines:
                print(f"  {title:<8} {line}")
    for sentence in skipped:
        print(f"Skipped {sentence}")
    options.print_written(written)
    return 0
