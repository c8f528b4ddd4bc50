"""The source or region whose flux the user follows."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mipscore.analysis.sky.apertures import Aperture
    from mipscore.analysis.vetting.source import ChosenSource
    from mipscore.instrument.observation import Observation


class SourceChoice:
    """All bands share its position, and each has its own radii."""

    def __init__(self) -> None:
        self._position: tuple[float, float] | None = None
        self._apertures: dict[str, Aperture] = {}

    def seen_in(self, observation: Observation) -> ChosenSource | None:
        from mipscore.analysis.vetting.source import ChosenSource, usual_aperture

        if self._position is None:
            return None
        return ChosenSource(self._position, self._apertures.get(observation.name) or usual_aperture(observation.array))

    def choose(self, source: ChosenSource | None, name: str) -> None:
        """In the observation with this name."""
        self._position = source.position if source else None
        self._apertures |= {name: source.aperture} if source else {}
