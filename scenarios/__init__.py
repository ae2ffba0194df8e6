"""Read scenario files and the catalogue."""

from .loading import Scenario, load

__all__ = ["Scenario", "load"]
