"""Find the files of a download, and sort them into observations."""

__all__: list[str] = []
