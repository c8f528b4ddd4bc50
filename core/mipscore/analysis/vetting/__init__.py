"""Find the ramps that deserve a look, and judge the jump search."""

__all__: list[str] = []
