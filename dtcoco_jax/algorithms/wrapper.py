"""An algorithm around another, whose step sizes it offers as its own."""

from typing import Any

import jax

from ..core import Algorithm, Problem
from ..errors import InputError


class Wrapper(Algorithm):
    algorithm: Any

    def __post_init__(self) -> None:
        if not isinstance(self.algorithm, Algorithm):
            raise InputError(
                f"{type(self).__name__} takes an algorithm with its step sizes, such as "
                f"dtc.DTCOCO(8.0, 4.0), not {self.algorithm!r}."
            )

    def init(self, problem: Problem) -> Any:
        return self.algorithm.init(problem)

    def is_valid(self) -> jax.Array:
        return self.algorithm.is_valid()  # type: ignore[no-any-return]

    def check_problem(self, problem: Problem) -> None:
        self.algorithm.check_problem(problem)

    def step_size_values(self) -> dict[str, Any]:
        return self.algorithm.step_size_values()  # type: ignore[no-any-return]

    def with_step_sizes(self, **changes: Any) -> Algorithm:
        return self._around(self.algorithm.with_step_sizes(**changes))

    def _observe(self, *given: Any) -> Any:  # type: ignore[override]
        return self.algorithm._observe(*given)

    def _keeps_to_domain(self) -> bool:
        return super()._keeps_to_domain() and self.algorithm._keeps_to_domain()

    def _around(self, algorithm: Algorithm, **changes: Any) -> Any:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), algorithm=algorithm, **changes)
        return copy
