"""These start programs of their own, since exit status, scale factor and what is imported belong to a process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.io import fits

from mipscore.simulate import demo
from mipscore.simulate.parameters import ObservingPlan, Simulation
from mipscore.simulate.run import simulate
from mipsview.cli import display, main

ROOT = Path(__file__).parents[3]


def python(*arguments, cwd=None, stdout=subprocess.PIPE, **variables):
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    env = {name: value for name, value in os.environ.items() if name not in hidden} | variables
    env["PYTHONPATH"] = os.pathsep.join(str(ROOT / folder) for folder in ("", "core", "tests"))
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=env, stdout=stdout, stderr=subprocess.PIPE, encoding="utf-8", timeout=600
    )


def test_with_no_display_the_demo_writes_its_products_and_a_picture(tmp_path, private_folders, small_scan_folder):
    shutil.copytree(small_scan_folder, private_folders / "cache" / f"demo-v{demo.DEMO_VERSION}")  # a quicker one
    (tmp_path / "mipsview-demo").mkdir()
    done = python("-m", "mipsview", "demo", "--view", "mosaic", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    folder = tmp_path / "mipsview-demo-2"
    assert all(str(folder / name) in done.stdout for name in ("window.png", "mips70_mosaic.fits"))
    assert (folder / "window.png").read_bytes().startswith(b"\x89PNG")
    assert fits.getheader(folder / "mips70_mosaic.fits", "SCI")["BUNIT"] == "MJy/sr"


@pytest.mark.parametrize("name", ["absent", "."])
def test_a_bad_path_gets_one_line_and_status_2(tmp_path, name):
    done = python("-m", "mipsview", tmp_path / name, "--screenshot", tmp_path / "picture.png")
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1 and str(tmp_path) in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_the_window_shows_before_any_heavy_import():
    code = """
import sys
from mipsview.cli import window
window._make_window(window.window_parser().parse_args([]), True)
print(sorted({"numba", "astropy", "scipy", "pyqtgraph", "pydantic"} & set(sys.modules)))"""
    assert python("-c", code, QT_QPA_PLATFORM="offscreen").stdout == "[]\n"


def test_opening_and_closing_fifty_times_once_during_a_rerun_ends_cleanly(small_scan_folder):
    code = """
import sys, mipscore
from mipsview.window.application import application, finish
from mipsview.window.main_window import MainWindow
app, observation = application(), mipscore.load(sys.argv[1])
for turn in range(50):
    window = MainWindow()
    window.show()
    if turn in (0, 29):
        window.build_workspace()
        window.document.set_observations([observation])
    while turn == 29 and not window.document.background.runner.has("run"):
        app.processEvents()
    app.processEvents()
    assert window.close() and window.document.close(wait=600)
    finish(window)
print(sum(isinstance(widget, MainWindow) for widget in app.allWidgets()))"""
    done = python("-c", code, small_scan_folder, QT_QPA_PLATFORM="offscreen")
    assert (done.returncode, done.stdout, done.stderr) == (0, "0\n", "")


@pytest.mark.parametrize("scale", ["1", "2"])
def test_click_readout_ramp_and_export_name_the_same_pixel_of_a_3_by_20_image(tmp_path, scale):
    simulate(tmp_path / "scan", Simulation(band=160, plan=ObservingPlan(legs=1, leg_dces=12, stim_period=5)))
    code = """
import dataclasses, sys, numpy as np, mipscore
from pathlib import Path
from PyQt6.QtCore import QPoint
from mipsview.window.application import application, finish
from mipsview.window.main_window import MainWindow
from support.gui import click, settle
app, observation = application(), mipscore.load("scan")
reads = observation.reads.copy()
reads[1, :, 2, 17] = 3000 + 900 * (np.arange(reads.shape[1]) % observation.dces["reset_after"][1])
window = MainWindow(remember=False)
window.show()
view = window.build_workspace().views["ramps"]
window.document.set_observations([dataclasses.replace(observation, reads=reads)])
window.document.select(dce=1, pixel=(0, 0))
view.array.limits_box.setCurrentText("min-max")
view.array.set_colour_map("viridis")
settle(window)
picture = view.array.canvas.viewport().grab().toImage()
colours = np.frombuffer(picture.constBits().asstring(picture.sizeInBytes()), np.uint8).reshape(picture.height(), -1, 4)
y, x = np.nonzero((colours[..., 2] > 245) & (colours[..., 1] > 220) & (colours[..., 0] < 60))
y, x = (np.median(each) / picture.devicePixelRatio() for each in (y, x))
click(view.array.canvas, QPoint(round(x), round(y)))
window.session.export(Path("out"))
settle(window)
print(picture.devicePixelRatio())
for label in (view.array.readout, window.status.readout, view.heading):
    print(label.text())
print(window.document.ramp.raw[1])
sys.exit(finish(window))"""
    done = python("-c", code, cwd=tmp_path, QT_QPA_PLATFORM="offscreen", QT_SCALE_FACTOR=scale, PYTHONUTF8="1")
    assert done.returncode == 0, done.stderr
    ratio, *texts, second_read = done.stdout.splitlines()
    slope = fits.getdata(tmp_path / "out/mips160_frames.fits", "SLOPE", memmap=False)[1]
    assert float(ratio) == int(scale) and float(second_read) == 3900
    assert all("x 18  y 3" in text for text in texts)
    assert slope[2, 17] == slope[slope == slope].max() and f"{slope[2, 17]:.0f} ±" in texts[2]


def test_reduce_needs_no_qt(small_scan_folder, tmp_path):
    code = "import sys; sys.modules['PyQt6'] = None; from mipsview.cli import main; sys.exit(main())"
    assert python("-c", code, "reduce", small_scan_folder, "-o", tmp_path).returncode == 0


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("ldd"), reason="needs the GNU loader")
def test_the_libraries_that_are_really_missing_are_named_with_their_packages(tmp_path, monkeypatch, capsys):
    plugins = [path for path in display._qt_files("xcb") if path.name == "libqxcb.so"]
    if not plugins:
        pytest.skip("this PyQt6 uses the system's Qt")
    data = plugins[0].read_bytes()
    for name in (b"icccm.so.4", b"keysyms.so.1"):  # a copy of the plugin that needs versions which do not exist
        data = data.replace(name, name[:-1] + b"9")
    (tmp_path / "lib").symlink_to(plugins[0].parents[2] / "lib")
    copy = tmp_path / "plugins/platforms/libqxcb.so"
    copy.parent.mkdir(parents=True)
    copy.write_bytes(data)
    monkeypatch.setattr(display, "_qt_files", lambda platform: [copy])
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    monkeypatch.setenv("DISPLAY", "malformed")
    assert main([]) == 2
    assert "libxcb-icccm9 libxcb-keysyms9" in capsys.readouterr().err


def test_libraries_have_the_names_of_their_debian_packages():
    packages = {
        "libEGL.so.1": "libegl1",
        "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
        "libdbus-1.so.3": "libdbus-1-3",
        "libxcb-cursor.so.0": "libxcb-cursor0",
        "libglib-2.0.so.0": "libglib2.0-0",
    }
    assert {library: display.package_of(library) for library in packages} == packages


@pytest.mark.parametrize("command", [(), ("demo",)])
def test_a_picture_never_takes_the_place_of_a_file_of_another_kind(tmp_path, command):
    """As when the picture's name is forgotten in `mipsview --screenshot *.fits`."""
    (tmp_path / "first.fits").write_text("mine")
    done = python("-m", "mipsview", *command, "--screenshot", tmp_path / "first.fits")
    assert done.returncode == 2 and "first.fits" in done.stderr and ".png" in done.stderr
    assert (tmp_path / "first.fits").read_text() == "mine"


def test_a_log_that_cannot_hold_every_symbol_does_not_fail_the_command(small_scan_folder):
    done = python("-m", "mipsview", "inspect", small_scan_folder, PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stderr) == (0, "") and "42 DCEs" in done.stdout


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_log_on_a_full_disk_gets_one_line(small_scan_folder):
    with Path("/dev/full").open("w") as log:
        done = python("-m", "mipsview", "inspect", small_scan_folder, stdout=log)
    assert (done.returncode, done.stderr) == (2, "mipsview: output: cannot be written: No space left on device\n")


def test_a_reader_that_stops_early_gets_no_traceback(small_scan_folder):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        assert python("-m", "mipsview", "inspect", small_scan_folder, stdout=pipe).stderr == ""
