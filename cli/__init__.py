"""The `equiplay` command."""

from .app import main

__all__ = ["main"]
