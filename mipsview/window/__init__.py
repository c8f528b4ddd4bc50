"""The main window, its menus and the panels around the views."""

__all__: list[str] = []
