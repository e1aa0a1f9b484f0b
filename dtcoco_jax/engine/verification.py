"""A sweep's check of its own shortcuts against plain `simulate`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..core import Status, host_device, replaced, simulate, unaudited
from ..display import assignments
from ..errors import VerificationError
from ..spec import Spec
from .executors import Executor
from .preparation import Prepared
from .replaying import PlainRun, plain_run

_STEPS = 24
"""The most slots that are compared after feedback begins."""
_TOLERANCE = {"float32": 1e-3, "float64": 1e-7}
"""As a share of the size of the losses or the constraints."""
_NUDGES = np.array([0, 8, -8, 24])
"""In roundings. Runs nudged by so much show how far rounding alone can carry this one."""
_SAFETY = 10
_MOST_VALUES = 20_000_000
_QUICK = {"xla_backend_optimization_level": 0}


def wants_verifying(spec: Spec, executor: Executor) -> bool:
    if spec.verify is not None:
        return spec.verify
    own_code = bool(spec.own_code)
    return own_code or executor.hardware.platform != "cpu"


def verify(prepared: Prepared, executor: Executor) -> str:
    """Play the start of a few real batches and of their plain runs. Says what was checked."""
    lengths = []
    for label, index, where in _samples(prepared):
        reference = _Reference(prepared, label, where, _STEPS)
        slots = reference.steady_slots()
        task, row = prepared.batch_task(label, index, executor.hardware)
        (piece,) = executor.run([replace(task, slots=slots)])
        found = {name: values[row] for name, values in piece.values.items()}
        if fault := reference.disagreement(found, slots):
            raise VerificationError(
                f"The sweep stopped, and stored no run: over the first {slots} slots of {label} "
                f"at {assignments(where)}, {fault}. If the scenario and the algorithm depend only "
                "on their arguments, this is a fault in dtcoco: please report it. dtc.replay "
                "gives the plain run."
            )
        lengths.append(slots)
    span = " to ".join(map(str, sorted({min(lengths), max(lengths)})))
    return (
        f"Verified against plain simulate: the first {span} slots of {len(lengths)} run(s), from "
        "every algorithm and scenario setting, have the same cost and violation."
    )


def stored_disagreement(prepared: Prepared, results: xr.DataTree) -> str | None:
    """Whether a few finished runs are what the code computes today."""
    for label, _, where in _samples(prepared):
        stored = results[label].to_dataset()
        grid = prepared.grids[label]
        run = stored.isel(
            {k: grid.axes[k].values.index(v) for k, v in where.items() if k in stored.dims}
        )
        if run["status"] != Status.SOUND:
            continue
        slots = where["horizon"]
        found: dict[str, Any] = {str(name): values.values for name, values in run.data_vars.items()}
        if slots * run["violation"].size > _MOST_VALUES / 10 and "cost_curve" in run:
            slots, found = int(run["slot"][0]), {"status": 0, "mean_cost": run["cost_curve"][0]}
        if fault := _Reference(prepared, label, where, slots).disagreement(found, slots):
            return f"for {label} at {assignments(where)}, {fault}"
    return None


def _samples(prepared: Prepared) -> Iterator[tuple[str, int, dict[str, Any]]]:
    """Runs from the end, the start and the middle of every axis, in changing combinations."""
    count = 3 if len(prepared.grids) * prepared.spec.cases <= 3 else 2
    for label, grid in prepared.grids.items():
        cases, *inner = grid.counts
        for case in range(cases):
            places = {
                tuple((n - 1, n // 2, 0)[(turn + i * (case + 1)) % 3] for i, n in enumerate(inner))
                for turn in range(count)
            }
            for place in sorted(places):
                index = int(np.ravel_multi_index((case, *place), grid.counts))
                at = zip(grid.axes.items(), np.unravel_index(index, grid.shape), strict=True)
                yield label, index, {name: axis.values[i] for (name, axis), i in at}


class _Reference:
    """A plain run's first slots, and the same with its step sizes and its start nudged."""

    def __init__(
        self, prepared: Prepared, label: str, where: Mapping[str, Any], steps: int
    ) -> None:
        self._tolerance = _TOLERANCE[prepared.spec.dtype]
        with prepared.worker.precision(), unaudited(), jax.default_device(host_device()):
            plain = plain_run(prepared.worker, label, where)
            # The first slot whose decision can have moved.
            self._waiting = int(np.min(np.arange(np.size(plain.delay)) + plain.delay).clip(max=1e9))
            runs = _nudged_runs(plain, min(plain.problem.horizon, self._waiting + steps))
        self._status = int(runs[0][0])
        self._series = {
            name: np.array([run[1][name] for run in runs], float)
            for name, values in runs[0][1].items()
            if values.size
        }

    def steady_slots(self) -> int:
        """Up to where rounding has not grown; but at least one step."""
        steady = []
        with np.errstate(all="ignore"):
            for series in (
                self._series[k] for k in ("mean_cost", "violation") if k in self._series
            ):
                spread = np.abs(series - series[0]).max(axis=(0, 2))
                size = np.maximum.accumulate(np.abs(series[0]).max(axis=1))
                steady.append(spread <= self._tolerance / _SAFETY * size)
        first = min(self._waiting + 1, len(steady[0]))
        return first + int(np.append(np.all(steady, axis=0)[first:], False).argmin())

    def disagreement(self, found: Mapping[str, Any], slots: int) -> str | None:
        if found["status"] == Status.NON_FINITE and self._status != Status.SOUND:
            return None
        for name in self._series.keys() & found.keys():
            series = self._series[name][:, :slots]
            if not np.isfinite(series).all():
                continue
            share = 1 / slots if name.startswith("mean_") else 1
            plain = series[0].sum(axis=0) * share
            spread = np.abs(series - series[0]).max(axis=(0, 2)).sum()
            size = np.abs(series[0]).max(axis=1).sum()
            swept = np.ravel(found[name])[: len(plain)]
            wrong = ~(abs(swept - plain) <= share * (self._tolerance * size + _SAFETY * spread))
            if wrong.any():
                at = wrong.argmax()
                return (
                    f"{name} is {swept[at]:.7g} in the sweep and {plain[at]:.7g} by plain simulate"
                )
        return None


def _nudged_runs(plain: PlainRun, slots: int) -> list[Any]:
    problem, algorithm, delay = plain
    offset = problem.inner_point() - problem.start

    def play(nudge: jax.Array) -> Any:
        nudged = jax.tree.map(lambda size: size * (1 + nudge), algorithm)
        start = problem.start + abs(nudge) * offset
        short = replaced(problem, horizon=slots, initial=start)
        run = simulate(short, nudged, delay[:slots] if np.ndim(delay) else delay)
        series = {"mean_cost": run.losses[:, None], "violation": run.constraints}
        for name, measure in problem.measures.items():
            with jax.default_matmul_precision("highest"):
                values = jax.lax.map(
                    lambda at, measure=measure: measure(at[0], problem.slot(at[1])),
                    (run.decisions, np.arange(slots)),
                )
            if jnp.issubdtype(values.dtype, jnp.floating):  # rounding may flip a count
                series[f"mean_{name}"] = values[:, None]
        return run.status, series

    compiled = jax.jit(play, compiler_options=_QUICK if slots < 10_000 else None)
    return [
        compiled(nudge) for nudge in (_NUDGES * np.finfo(problem.dtype).eps).astype(problem.dtype)
    ]
