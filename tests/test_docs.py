import re
import runpy
import shutil
from pathlib import Path

import pytest

from mipscore.io.calibration_files import KINDS
from support.simulated import tiny

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["settings.md", "commands.md", "python-reference.md"])
@pytest.mark.parametrize("columns", ["40", "200"])
def test_the_generated_page_matches_the_code_in_any_terminal(name, columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", columns)
    pages = runpy.run_path(str(ROOT / "docs/make_reference.py"))["pages"]()
    assert text_of(f"docs/{name}") == pages[name], "run `python docs/make_reference.py`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_is_in_the_readme_and_its_links_lead_somewhere(page):
    assert page.name == "README.md" or f"docs/{page.name}" in text_of("README.md")
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_lead_to_a_heading(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", text_of(page))
    assert [(name, anchor) for name, anchor in links if anchor not in anchors_of(page.parent / (name or page))] == []


def test_the_table_of_layouts_has_every_kind_of_calibration_file_for_its_bands():
    named = {"all": (24, 70, 160), "Ge": (70, 160), "70": (70,), "24": (24,)}
    rows = re.findall(r"^\| (all|Ge|70|24) \| `(\w+)` \|", text_of("docs/calibration-files.md"), re.MULTILINE)
    documented = sorted((kind, band) for bands, kind in rows for band in named[bands])
    assert documented == sorted((kind, band) for kind, layout in KINDS.items() for band in layout.bands)


def test_the_examples_of_the_python_api_run(tmp_path, monkeypatch):
    shutil.copytree(tiny(), tmp_path / "r4621056")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", text_of("docs/python-api.md"), re.DOTALL):
        exec(example, names)
    assert (tmp_path / "out" / "mips70_mosaic.fits").exists()
    assert names["fit"].slope.mean() == pytest.approx(500, abs=3)
    assert names["fit"].jumps[40].all()
