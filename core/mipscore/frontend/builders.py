"""The builders of calibration files, as far as the window needs them."""

from mipscore.builders.build import Product, build, earlier_files, write_products
from mipscore.builders.kinds import BUILDERS, Builder

__all__ = ["BUILDERS", "Builder", "Product", "build", "earlier_files", "write_products"]
