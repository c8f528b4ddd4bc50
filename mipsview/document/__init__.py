"""What is open, the changes made to it, and the work that runs in the background."""

__all__: list[str] = []
