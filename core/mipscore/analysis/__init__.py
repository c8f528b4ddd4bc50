"""Tools that examine a result. The reduction itself uses none of them."""

__all__: list[str] = []
