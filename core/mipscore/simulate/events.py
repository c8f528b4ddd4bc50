"""Random events in ramps, such as cosmic rays, and the truth tables that list them."""

from dataclasses import dataclass

import numpy as np

EVENT_DTYPE = np.dtype([("EXPID", "i2"), ("DCENUM", "i2"), ("X", "i2"), ("Y", "i2"), ("READ", "i2"), ("DN", "f4")])


@dataclass(frozen=True, eq=False)
class Events:
    """Indices into a (DCE, read, pixel) cube, and sizes in DN."""

    dce: np.ndarray
    read: np.ndarray
    pixel: np.ndarray
    size: np.ndarray

    def where(self, keep: np.ndarray) -> "Events":
        return Events(self.dce[keep], self.read[keep], self.pixel[keep], self.size[keep])

    def add_to(self, cube: np.ndarray, factor: float = 1.0, delay: int = 0) -> None:
        inside = self.where(self.read + delay < cube.shape[1])
        cube[inside.dce, inside.read + delay, inside.pixel] += factor * inside.size

    def table(self, dces: np.ndarray, pixels: np.ndarray, columns: int) -> np.ndarray:
        """X, Y and READ count from 1."""
        rows = np.zeros(len(self.size), EVENT_DTYPE)
        rows["EXPID"], rows["DCENUM"] = dces["expid"][self.dce], dces["dcenum"][self.dce]
        rows["Y"], rows["X"] = np.add(np.divmod(pixels[self.pixel], columns), 1)
        rows["READ"] = self.read + 1
        rows["DN"] = self.size
        return rows


def log_uniform(rng: np.random.Generator, limits: tuple[float, float], count: int) -> np.ndarray:
    return np.exp(rng.uniform(np.log(limits[0]), np.log(limits[1]), count)).astype(np.float32)


def draw_events(rng: np.random.Generator, shape: tuple[int, ...], chance: float, sizes: tuple[float, float]) -> Events:
    """Each cell of a cube has an event with the same `chance`, and never two."""
    cells = int(np.prod(shape))
    chosen = np.sort(rng.choice(cells, rng.binomial(cells, min(chance, 1.0)), replace=False, shuffle=False))
    dce, read, pixel = np.unravel_index(chosen, shape)
    return Events(dce, read, pixel, log_uniform(rng, sizes, len(chosen)))
