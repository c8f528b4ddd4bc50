"""The former name of `OpenObservation`, which the `head_start` test fixture imports."""

from mipsview.document.open_observation import OpenObservation as Band

__all__ = ["Band"]
