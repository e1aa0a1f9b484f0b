"""A scenario under a spec's [forecast] table."""

from collections.abc import Callable
from dataclasses import dataclass

import jax

from ..core import Problem, with_blurred_forecast


@dataclass(frozen=True)
class WithForecast:
    """Takes the table's two settings for itself. Two of one scenario are equal, as caches need."""

    make: Callable[..., Problem]

    def __call__(
        self,
        key: jax.Array,
        horizon: int,
        /,
        *,
        forecast_error: float,
        forecast_lag: int,
        **settings: object,
    ) -> Problem:
        problem = self.make(key, horizon, **settings)
        if not isinstance(problem, Problem):  # the caller says so
            return problem
        return with_blurred_forecast(problem, key, forecast_error, forecast_lag)
