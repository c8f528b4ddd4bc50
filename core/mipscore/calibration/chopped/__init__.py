"""The SED and Total Power modes."""

__all__: list[str] = []
