"""Files of ramps from other instruments. Each format is one module, listed in `formats`."""

__all__: list[str] = []
