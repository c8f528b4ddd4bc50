"""`mipsview simulate`: write a simulated observation."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mipscore.simulate.parameters import Simulation

MODES = ("scan", "photometry", "sed", "total-power", "dark", "flat", "steady", "stim-pairs")
SKIES = ("nebula", "cirrus", "blank")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="write a simulated observation",
        description="Write simulated raw DCEs in the archive's layout, with calibration files and the truth.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="folder to write into")
    add("--band", type=int, nargs="+", action="extend", choices=(24, 70, 160), help="one or more, in µm (default: 70)")
    add(
        "--mode",
        type=lambda name: name.lower().replace("_", "-"),
        choices=MODES,
        default="scan",
        help="an observing mode or, from dark on, a sequence for `mipsview calibrate` (default: scan)",
    )
    add("--readout", type=str.lower, choices=("sur", "raw"), help="of the 24 µm array (default: sur)")
    add("--fine", action="store_true", help="use the 70 µm fine scale")
    add("--seed", type=int, default=0, metavar="N", help="fixes the sky, the detector and the noise (default: 0)")
    add("--aorkey", type=int, metavar="N", help="with the same seed, another AORKEY repeats the field with new noise")
    add("--ideal", action="store_true", help="leave out noise and every detector effect")
    add(
        "--flight-faults",
        type=float,
        default=0.0,
        metavar="STRENGTH",
        help="at 24 µm, add faults that the calibration files do not know of; 1 is about as in flight (default: 0)",
    )
    add("--no-cal", action="store_true", help="write no calibration files")
    add("--overwrite", action="store_true", help="replace an earlier simulation")

    add = parser.add_argument_group("sky").add_argument
    add("--sky", metavar="FILE.fits", help=f"an image in MJy/sr with a WCS, or one of: {', '.join(SKIES)}")
    add("--convolve", action="store_true", help="blur that image by the PSF first")
    add("--background", type=float, metavar="MJY_SR", help="uniform brightness to add")
    add("--stars", type=int, metavar="N", help="number of point sources to add")
    add(
        "--psf",
        choices=("gaussian", "telescope"),
        default="telescope",
        help="of the stars: with no wings, or with those that aperture corrections allow for (default: telescope)",
    )
    add("--centre", "--center", type=float, nargs=2, metavar=("RA", "DEC"), help="in degrees")

    add = parser.add_argument_group("observation").add_argument
    add("--legs", type=int, metavar="N", help="scan legs, or exposures in the other modes")
    add("--leg-dces", type=int, metavar="N", help="DCEs in each, stim flashes included")
    add("--dce-seconds", type=int, choices=(3, 4, 10, 30), help="length of a DCE in MIPS seconds")
    add("--angle", type=float, metavar="DEG", help="direction of the scan, east of north")


def run(args: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.progress import Progress

    from mipscore.simulate.archive import channel_folder
    from mipscore.simulate.defaults import resolve, share_field
    from mipscore.simulate.run import check_output, simulate

    bands = sorted(set(args.band or [70]))
    wanted = _simulation(args, bands[0])
    simulations = [resolve(each) for each in (share_field(wanted, bands) if len(bands) > 1 else [wanted])]
    truths = [f"truth{band}.fits" for band in bands] if len(bands) > 1 else ["truth.fits"]
    for simulation, truth in zip(simulations, truths, strict=True):
        check_output(args.output, simulation, truth, overwrite=args.overwrite)
    console = Console(stderr=True)
    for simulation, truth in zip(simulations, truths, strict=True):
        with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task(f"Simulating {simulation.band} µm", total=1)

            def show(fraction: float, task: Any = task) -> None:
                bar.update(task, completed=fraction)

            simulate(args.output, simulation, truth_name=truth, overwrite=args.overwrite, progress=show)
        count = simulation.plan.legs * simulation.plan.leg_dces
        folder = channel_folder(args.output, simulation)
        print(f"{count} simulated {simulation.band} µm DCEs in {folder}; the truth in {args.output / truth}")
    return 0


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _simulation(args: argparse.Namespace, band: int) -> "Simulation":
    from mipscore.simulate.parameters import (
        IDEAL_GE,
        IDEAL_SI,
        ObservingPlan,
        SiEffects,
        Simulation,
        Sky,
        flight_faults,
    )

    sky = _given(args, "background", "stars", "convolve", "psf")
    if args.centre:
        sky["centre"] = tuple(args.centre)
    if args.sky:
        sky |= {"kind": args.sky} if args.sky in SKIES else {"file": Path(args.sky)}
    effects: dict[str, Any] = {"ge": IDEAL_GE} if args.ideal else {}
    effects["si"] = replace(IDEAL_SI if args.ideal else SiEffects(), flight=flight_faults(args.flight_faults))
    return Simulation(
        band=band,
        mode=args.mode.replace("-", "_"),
        sky=Sky(**sky),
        plan=ObservingPlan(**_given(args, "legs", "leg_dces", "dce_seconds", "angle")),
        calibration=not args.no_cal,
        **_given(args, "readout", "fine", "seed", "aorkey"),
        **effects,
    )
