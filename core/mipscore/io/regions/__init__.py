"""Region files, and the `regions` package's objects that stand for their shapes."""

__all__: list[str] = []
