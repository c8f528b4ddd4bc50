"""The demo. It stands apart from the builders, whose imports would hold up its first ramp."""

from mipscore.simulate.demo import demo_folder

__all__ = ["demo_folder"]
