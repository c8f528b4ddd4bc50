import re
import shutil
import zipfile
from pathlib import Path
from urllib.parse import unquote

import pytest
from PyQt6.QtCore import QPoint, Qt, QUrl
from PyQt6.QtGui import QCursor, QTextDocument
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QSplitter, QToolButton

from mipscore.simulate import demo
from mipsview.dialogs import manual
from mipsview.document.folders import cache_folder
from mipsview.widgets.theme import theme
from support.gui import LEFT, settle
from support.window import keys, main_window


def click_tab(window, name):
    bar = window.workspace.tabs.tabBar()
    QTest.mouseClick(bar, LEFT, pos=bar.tabRect(window.workspace.tab_names.index(name)).center())
    settle(window)


def test_the_form_follows_the_tab_and_each_tab_keeps_its_step(window):
    steps = window.workspace.step_list
    heading = window.workspace.step_panel.heading
    QTest.mouseClick(steps.viewport(), LEFT, pos=steps.visualItemRect(steps.rows["dark"]).center())
    for tab, title in (("stims", "Latents"), ("mosaic", "Mosaic grid"), ("ramps", "Dark")):
        click_tab(window, tab)
        assert heading.text() == title
    QTest.mouseClick(steps.viewport(), LEFT, pos=steps.visualItemRect(steps.rows["outliers"]).center())
    click_tab(window, "mosaic")
    assert heading.text() == "Reject outliers"


def test_coming_back_to_the_mosaic_leaves_its_tool_as_it_was(window):
    view = window.workspace.views["mosaic"]
    click_tab(window, "mosaic")
    window.document.select_step("redundancy")
    assert view.tool is view.mask_tool
    view.tabs.setCurrentWidget(view.pixel_tool)
    keys(window, "Ctrl+1", "Ctrl+3")
    assert window.document.step == "redundancy" and view.tool is view.pixel_tool


def test_a_key_enlarges_the_panel_under_the_pointer_and_puts_all_back(window):
    workspace = window.workspace
    ramps = window.workspace.views["ramps"]

    def sizes():
        return [each.sizes() for each in window.findChildren(QSplitter) if each.isVisible()]

    before = sizes()
    for panel in (ramps.array, workspace.step_list, workspace.timeline):
        QCursor.setPos(panel.mapToGlobal(panel.rect().center()))
        keys(window, "F11")
        assert panel.width() > 0.95 * workspace.width() and panel.height() > 0.85 * workspace.height()
        assert window.status.way_back.isVisible()
        keys(window, "F11")
        assert sizes() == before and not window.status.way_back.isVisible()
    keys(window, "F11", "D")
    assert len(window.document.plan.edits) == 1, "the keys of the other panels go on working"
    keys(window, "Ctrl+2", "Ctrl+1")
    assert sizes() == before


@pytest.mark.parametrize("dark", [False, True])
def test_a_toggle_that_is_on_has_the_accent_colour(gui, window, dark):
    theme().set_dark(dark)
    keys(window, "Ctrl+3")
    button = next(
        each for each in window.workspace.findChildren(QToolButton) if each.isCheckable() and each.isVisible()
    )
    for _ in range(2):
        QTest.mouseClick(button, LEFT)
        colour = button.grab().toImage().pixelColor(3, button.height() // 2)
        assert (colour == theme().colour("accent")) == button.isChecked()


def test_help_opens_a_tutorial_with_its_pictures_and_a_link_leads_to_its_section(gui):
    with main_window(gui) as window:
        window.menus.actions["tutorial-download"].trigger()
        dialog = window.findChild(manual.Manual)
        browser = dialog.browser
        picture = browser.document().resource(QTextDocument.ResourceType.ImageResource, QUrl("images/agreement.png"))
        assert 300 < picture.width() <= browser.viewport().width()
        assert browser.find("glossary")
        QTest.mouseClick(browser.viewport(), LEFT, pos=browser.cursorRect().center() - QPoint(12, 0))
        assert dialog.contents.currentItem().text() == "Glossary" and "Data collection event" in browser.toPlainText()
        QTest.mouseClick(dialog.back_button, LEFT)
        assert browser.toPlainText().startswith("Tutorial: from a download")
        browser.setSource(QUrl("window.html#timeline"))
        assert browser.cursorForPosition(QPoint(30, 8)).block().text() == "Timeline"
        QTest.keyClicks(dialog.search, "Dask")
        QTest.keyClick(dialog.search, Qt.Key.Key_Return)
        assert browser.textCursor().selectedText().lower() == "dask"


def test_every_link_and_picture_of_the_manual_is_in_it():
    pages = {f"{name}.html": manual.page_html(name) for name in manual.page_names()}
    for name, html in pages.items():
        for page, anchor in re.findall(r'href="(?!https?:)([^"#]*)#?([^"]*)"', html):
            assert f'<a name="{unquote(anchor)}' in pages[page or name], (name, page, anchor)
        for picture in re.findall(r'src="([^"]*)"', html):
            assert (manual.FOLDER / picture) in manual.FOLDER.glob("images/*.png"), (name, picture)


def test_the_demo_alone_suggests_a_first_step_for_each_job(window, small_scan_folder, monkeypatch):
    hints = window.demo_hints
    assert not hints.isVisible()
    copy = shutil.copytree(small_scan_folder, cache_folder() / "demo")
    monkeypatch.setattr(demo, "demo_folder", lambda *_: copy)
    window.menus.actions["open_demo"].trigger()
    settle(window)
    for tab, words in (("ramps", "press N"), ("stims", "drag a handle"), ("mosaic", "Aperture")):
        assert window.workspace.current == tab and hints.isVisible() and words in hints.label.text()
        assert hints.label.width() >= hints.label.fontMetrics().horizontalAdvance(hints.label.text())
        QTest.mouseClick(hints.buttons["Next job"], LEFT)
    QTest.mouseClick(hints.buttons["Tutorial"], LEFT)
    assert window.findChild(manual.Manual).browser.source() == QUrl("tutorial-vetting.html")
    QTest.mouseClick(hints.buttons["Dismiss"], LEFT)
    click_tab(window, "stims")
    assert not hints.isVisible()


def test_a_recipe_of_the_first_release_brings_up_a_notice_until_it_is_saved(gui, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[2] / "compatibility/format_1.zip") as archive:
        archive.extractall(tmp_path)
    with main_window(gui, tmp_path / "export/mips160_recipe.toml") as window:
        assert window.notice_banner.isVisible() and "mipsview 1.0" in window.notice_banner.label.text()
        keys(window, "Ctrl+S")
        assert not window.notice_banner.isVisible()
