"""The only modules of the core that the window imports. They hold no code, and are not public."""

__all__: list[str] = []
