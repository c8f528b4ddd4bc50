"""Self-calibration: fit the faults of a large array together with the sky, and take out only the faults."""

__all__: list[str] = []
