"""The builders of calibration files, and the demo, as far as the window needs them."""

from mipscore.builders.build import Product, build, earlier_files, write_products
from mipscore.builders.kinds import BUILDERS, Builder
from mipscore.simulate.demo import demo_folder

__all__ = ["BUILDERS", "Builder", "Product", "build", "demo_folder", "earlier_files", "write_products"]
