"""The dialogs that the menus open."""

__all__: list[str] = []
