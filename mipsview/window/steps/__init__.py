"""The list of steps, and the form of the selected one."""

__all__: list[str] = []
