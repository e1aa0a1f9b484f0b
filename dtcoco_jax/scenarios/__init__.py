"""Built-in problems. Each is `make(key, horizon, **settings)`, like a scenario of your own."""

from .network import network

__all__ = ["network"]
