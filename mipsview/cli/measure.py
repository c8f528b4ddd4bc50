"""`mipsview measure`: a table of fluxes from a mosaic."""

import argparse
import re
from pathlib import Path
from typing import Any

from mipscore import InputError
from mipsview.cli import options

_SHOWN = 10
_PASSED_ON = "radius sky_inner sky_outer psf psf_file threshold temperature index catalogue band"


def shield_negatives(arguments: list[str]) -> list[str]:
    """Put a space before a value such as -12:36:00, which argparse would take for an option."""
    shielded = []
    for index, argument in enumerate(arguments):
        follows_option = {"--at", "--index"} & set(arguments[max(index - 2, 0) : index])
        shielded.append(f" {argument}" if follows_option and re.match(r"-\.?\d", argument) else argument)
    return shielded


def add_parser(subparsers: options.Subparsers) -> None:
    parser = subparsers.add_parser(
        "measure",
        help="measure sources on a mosaic, in apertures or by fitting the PSF",
        description="Write a table of fluxes in Jy, with errors and flags, from our mosaic or the archive's.",
    )
    parser.add_argument("image", type=Path, metavar="IMAGE", help="the FITS file of the mosaic")
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="TABLE", help="ending in .ecsv, .csv, .fits, .tbl or .vot"
    )
    parser.add_argument("--band", type=int, choices=(24, 70, 160), help="for an image whose header does not say")
    parser.add_argument("--overwrite", action="store_true", help="replace a table that exists")

    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--at", nargs=2, action="append", metavar=("RA", "DEC"), help="ICRS, degrees or sexagesimal; may be repeated")
    add("--positions", type=Path, metavar="FILE", help="a table with RA and Dec, or regions of DS9, CIAO or CASA")
    add("--find", action="store_true", help="find the point sources")

    add = parser.add_argument_group("method").add_argument
    add("--radius", type=float, metavar="R", help="of the aperture, in arcsec (default: 13, 35 or 24 by band)")
    add("--sky-inner", type=float, metavar="R", help="inner radius of the sky annulus")
    add("--sky-outer", type=float, metavar="R", help="its outer radius; 0 to subtract no sky")
    add("--psf", action="store_true", help="take FLUX_TOTAL from a fit of the PSF")
    add("--psf-file", type=Path, metavar="FILE.fits", help="your own PSF, for fits and aperture corrections")
    add("--threshold", type=float, default=5.0, metavar="S/N", help="for finding sources (default: 5)")

    add = parser.add_argument_group("corrections").add_argument
    add("--temperature", type=float, metavar="K", help="add a colour correction for this blackbody")
    add("--index", type=float, metavar="ALPHA", help="or for F_nu as nu^ALPHA; with both, for their product")
    add("--catalogue", "--catalog", type=Path, metavar="FILE", help="report the astrometric offset from this table")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mipscore import measure
    from mipscore.io.atomic import check_free
    from mipscore.io.tables.positions import parse_position
    from mipscore.io.tables.writing import table_format, write_table

    table_format(args.output)
    inputs = filter(None, (args.image, args.positions, args.psf_file, args.catalogue))
    if args.output.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{args.output}: is an input of this measurement; write to another place")
    check_free(args.output, args.overwrite)
    positions = [parse_position(" ".join(map(str.strip, each))) for each in args.at] if args.at else args.positions
    with options.progress_bar() as show:
        chosen = {name: getattr(args, name) for name in _PASSED_ON.split()}
        table = measure(args.image, positions, **chosen, progress=lambda done: show("Measuring", done))
    if len(table) and all("no_data" in each for each in table["NOTES"]):
        cause = "no position has data in both its aperture and its sky annulus; check the positions and the radii"
        raise InputError(f"{args.image}: {cause}")
    write_table(args.output, table, overwrite=args.overwrite)
    _print_summary(table)
    options.print_written([args.output])
    return 0


def _print_summary(table: Any) -> None:
    from mipscore.wording import plain

    meta = table.meta
    method = "PSF fit" if meta["METHOD"] == "psf" else "corrected for the aperture"
    print(f"{meta['IMAGE']}: {meta['BAND']} µm; calibration uncertain by a further {meta['CALERR']:.0%}")
    print(f"  {'Name':<12} {'RA':>10} {'Dec':>10}  {'Jy in the aperture':<20} Jy, {method}")
    for row in table[:_SHOWN]:
        fluxes = (f"{row[key].value:.4g} ± {row[f'{key}_ERR'].value:.2g}" for key in ("FLUX", "FLUX_TOTAL"))
        place = f"{plain(row['NAME']):<12} {row['RA'].value:10.5f} {row['DEC'].value:10.5f}"
        print(f"  {place}  {' '.join(f'{each:<20}' for each in fluxes)} {row['NOTES']}")
    if len(table) > _SHOWN:
        print(f"  and {len(table) - _SHOWN} more")
    if "COLOUR" in meta:
        print(f"Colour correction ({meta['SPECTRUM']}): FLUX_COLOUR is FLUX_TOTAL / {meta['COLOUR']:g}")
    if "NMATCH" in meta:
        offset = f"{meta['OFFEAST']:+.2f}″ east and {meta['OFFNORTH']:+.2f}″ north, each ± {meta['OFFERR']:.2f}″"
        print(f"Catalogue minus mosaic, from {meta['NMATCH']} sources: {offset}")
        print(f"  To apply it, reduce with --set astrometry.east={meta['SETEAST']} astrometry.north={meta['SETNORTH']}")
    for sentence in meta["WARNINGS"]:
        print(f"Warning: {sentence}")
