"""The one table of shortcuts, which the menus and the Help page both show."""

import re
from collections import defaultdict

from support.window import keys

SHARED = {
    "K": "pin",
    "Shift+K": "unpin|forget",
    "M": "mask",
    "U": "mask",
    "Z": "zoom to fit",
    "Shift+U": "edits|hand",
    **dict.fromkeys("123456789", "^(show|tune) "),  # the tab's numbered choices
}
"""Keys that do one job in several tabs, with the words that name that job."""


def test_a_key_means_the_same_in_every_tab(window):
    workspace = window.workspace
    meanings = defaultdict(list)
    of_views = [action for view in (workspace.timeline, *workspace.views.values()) for _, action in view.menu_actions]
    for action in (*window.menus.actions.values(), *of_views):
        for key in action.shortcuts():
            meanings[key.toString()].append(action.text())
    assert meanings["A"][0].startswith("Accept")
    clashes = {
        key: texts
        for key, texts in meanings.items()
        if len(texts) > 1 and not (key in SHARED and all(re.search(SHARED[key], text, re.IGNORECASE) for text in texts))
    }
    assert not clashes


def test_a_comparison_that_is_replaced_or_forgotten_comes_back_with_undo(window):
    references = window.workspace.views["mosaic"].display.references
    name = window.document.observation.name
    keys(window, "Ctrl+3", "K")
    first = references[name]
    keys(window, "A")
    assert references[name] is first
    keys(window, "Ctrl+1", "D", "Ctrl+3", "K")
    second = references[name]
    keys(window, "Shift+K")
    assert not references
    keys(window, "Ctrl+Z")
    assert references[name] is second is not first
    keys(window, "Ctrl+Z")
    assert references[name] is first
