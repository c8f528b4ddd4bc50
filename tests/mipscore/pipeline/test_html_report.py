"""The HTML report, and the index of a batch's reports."""

import base64
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import pytest
from astropy.io import fits

import mipscore
from mipscore.calibration.latents.model import LatentTuning
from mipscore.instrument.edits import Edit
from mipscore.mosaic.regions import SkyRegion
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.report.methods import methods
from mipscore.pipeline.report.page import report_page
from support.chopped import sed_folder
from support.command import mipsview, refused, succeeds
from support.download import write_download
from support.simulated import raw_files, tiny
from support.survey import brief, make_survey

MARKUP = '<script>alert("$x^$")</script> & <img src=x>'


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags = set()
        self.images = []
        self.links = []
        self.text = ""
        self.feed(content.decode())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.images += [value for name, value in attributes if name == "src"]
        self.links += [value for name, value in attributes if name == "href"]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    write_download(tiny(160), folder := tmp_path_factory.mktemp("download"))
    observation = replace(mipscore.load(folder), target=MARKUP, data_sets=(MARKUP + "#1",))
    observation.report.add("warning", f"A warning on {MARKUP}")
    plan = Plan.default(observation).changed("jumps", threshold=4.5)
    plan = plan.with_edits(Edit.at("add_jump", observation, 5, (0, 3), (12, 12)))
    plan = plan.with_tuning(LatentTuning(parameter="a1", mode="factor", value=1.2))
    return Reduction(observation).run(replace(plan, regions=(SkyRegion(kind="blank", ra=83.2, dec=-12.6, radius=20),)))


@pytest.fixture(scope="module")
def content(result):
    return report_page(result)


def test_the_page_holds_its_six_figures_and_fetches_nothing(content):
    page = Page(content)
    pictures = {base64.b64decode(each.removeprefix("data:image/png;base64,")) for each in page.images}
    assert len(pictures) == 6 and all(each.startswith(b"\x89PNG") for each in pictures)
    assert all(f'id="{link.removeprefix("#")}"'.encode() in content for link in page.links)
    assert not re.search(rb"https?:|url\(", content)


def test_text_from_headers_stays_text(content):
    page = Page(content)
    assert "script" not in page.tags and f"{MARKUP} at 160 µm" in page.text and f"{MARKUP}#1" in page.text


def test_every_warning_and_hand_edit_is_there(result, content):
    edits = "Add jump, DCE 0/5, pixel (4, 1), read 13", "Latent a1 × 1.2", "Blank sky drawn", "jumps.threshold = 4.5"
    text = Page(content).text
    assert "blue leak" in text and "agree with the archive's BCDs" in text
    assert [each for each in (*result.warnings, *edits) if each not in text] == []


def test_the_same_result_gives_the_same_bytes(result, content, tmp_path):
    result.write(tmp_path, report=True)
    assert (tmp_path / "mips160_report.html").read_bytes() == content


def test_the_methods_claim_only_what_was_done(result):
    text, cited = methods(result, 0)
    assert "jumps at 4.5σ" in text and "latents" in text and "12% (Stansberry et al. 2007)" in text
    assert "levelled" not in text and "median filtered" not in text and "by hand" not in text
    assert "Gordon et al. 2005, PASP 117, 503" in cited and not any("Engelbracht" in each for each in cited)
    recipe = mipscore.Recipe().set("latents.enabled", False).set("flux.factor", 50)
    text = methods(mipscore.reduce(result.observation, recipe), 2)[0]
    assert "latents" not in text and "in place of the flight value of 41.7" in text and "2 edits by hand" in text


def test_a_spectrum_takes_the_place_of_the_mosaic(tmp_path):
    succeeds("reduce", sed_folder(), "-o", tmp_path, "--report", "--split")
    page = Page((tmp_path / "mips70_report.html").read_bytes())
    assert "#spectrum" in page.links and "#mosaic" not in page.links and "Lu et al. 2008" in page.text
    assert not list(tmp_path.glob("*_sci.fits"))


def test_images_from_another_instrument_are_not_called_mips(result, tmp_path):
    fits.writeto(tmp_path / "a.fits", result.sci, result.wcs.to_header() + fits.Header({"BUNIT": "MJy/sr"}))
    succeeds("mosaic", tmp_path / "a.fits", "-o", tmp_path / "m.fits", "--report")
    page = Page((tmp_path / "m_report.html").read_bytes())
    assert len(page.images) == 2 and "MIPS" not in page.text


def test_a_batch_has_an_index_of_its_reports_and_failures(tmp_path):
    survey = make_survey(tmp_path / "survey", (1, 2))
    out = tmp_path / "out"
    for path in raw_files(survey / "r2"):
        fits.setval(path, "STMFL160", value=0.0)
    command = "reduce", "--each", survey, "-o", out
    for _ in range(2):
        assert mipsview(*command, "--report").status == 2
        page = Page((out / "index.html").read_bytes())
        assert page.links == ["r1/mips160_report.html"] and (out / page.links[0]).exists()
        assert "1 reduced, 1 failed" in page.text and "no stim flashes" in page.text
    shutil.rmtree(survey / "r2")
    succeeds(*command)
    assert not list(out.rglob("*.html"))


def test_a_batch_leaves_someone_elses_index_alone(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    assert "index.html: already exists" in refused("reduce", "--each", brief(), "-o", tmp_path, "--report")
