import argparse
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from mipscore.errors import InputError
from mipscore.simulate.sky.true_sky import JY_PER_ARCSEC2
from mipsview.cli import simulate as command
from support.simulated import raw_files, read_raw, truth


def run(folder, options):
    parser = argparse.ArgumentParser()
    command.add_parser(parser.add_subparsers())
    args = parser.parse_args(["simulate", "-o", str(folder), "--legs", "1", "--leg-dces", "4", *options.split()])
    return args.run(args)


def test_faults_of_flight_have_the_strength_asked_for(tmp_path):
    options = "--band 24 --ideal --sky blank --stars 0 --background 100 --flight-faults"
    assert run(tmp_path, f"{options} 2") == 0
    levels = read_raw(tmp_path)[1][:, 0].mean(axis=(1, 2))
    assert levels[1] / levels[3] == pytest.approx(1 - 2 * 0.017, abs=0.003)
    with pytest.raises(InputError, match="faults of flight"):
        run(tmp_path / "other", f"{options} -1")


def test_three_bands_share_one_aor_and_the_same_stars(tmp_path, capsys):
    assert run(tmp_path, "--band 24 70 160 --stars 3 --aorkey 12") == 0
    assert sorted(path.name for path in (tmp_path / "r12").iterdir()) == ["ch1", "ch2", "ch3"]
    stars = [truth(tmp_path / f"truth{band}.fits", "STARS")["RA"].tolist() for band in (24, 70, 160)]
    assert stars[0] == stars[1] == stars[2]
    assert "truth160.fits" in capsys.readouterr().out


def test_options_reach_the_headers(tmp_path):
    run(tmp_path, "--band 24 --mode total-power --readout raw --dce-seconds 3 --centre 10 -20 --no-cal")
    header = fits.getheader(raw_files(tmp_path)[1])
    assert [header[key] for key in ("EXPTYPE", "RDOUTMOD", "NAXIS3")] == ["tpm", "RAW", 6]
    assert (header["CRVAL1"], header["CRVAL2"]) == pytest.approx((10, -20))
    assert not list(tmp_path.rglob("cal"))


def test_no_band_is_written_if_one_would_overwrite(tmp_path):
    run(tmp_path, "--band 160 --sky blank")
    with pytest.raises(InputError, match="--overwrite"):
        run(tmp_path, "--band 70 160")
    assert not list(tmp_path.rglob("ch2"))
    assert run(tmp_path, "--band 160 --sky blank --overwrite") == 0


def test_the_command_loads_without_numpy():
    check = "import sys, mipsview.cli.simulate; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


@pytest.mark.parametrize(("option", "enclosed"), [("--psf gaussian", 1.0), ("", 1 / 1.14)])
def test_stars_have_wings_unless_asked_otherwise(tmp_path, option, enclosed):
    run(tmp_path, f"--band 24 --sky blank --stars 1 --background 0 {option}")
    (star,) = fits.getdata(tmp_path / "truth.fits", "STARS")
    (sky, header) = fits.getdata(tmp_path / "truth.fits", header=True)
    wcs = WCS(header)
    (y, x) = np.indices(sky.shape)
    column, row = wcs.world_to_pixel_values(star["RA"], star["DEC"])
    pixel = np.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix))) * 3600
    inside = sky[np.hypot(x - column, y - row) * pixel < 13].sum() * pixel**2 * JY_PER_ARCSEC2
    assert inside / star["JY"] == pytest.approx(enclosed, rel=0.02)
