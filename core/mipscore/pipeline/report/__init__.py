"""One self-contained HTML page on a reduction."""

__all__: list[str] = []
