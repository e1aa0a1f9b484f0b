"""The `dtcoco` command. Heavy imports wait until a command needs them, so errors come at once."""

from .process import main

__all__ = ["main"]
