"""Recover the flight calibration by comparing raw DCEs with the archive's BCDs."""

__all__: list[str] = []
