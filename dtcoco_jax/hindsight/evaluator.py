"""A problem's values and derivatives in float64, for a fixed number of slots at a time."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backends import launch, on_accelerator
from ..core import Problem, require_forward_mode
from ..errors import InputError
from ..tracing import depends_on, equations, is_key, is_traced, precision, shapes_of, stage
from .linear_algebra import Array, namespace

MEMORY_LIMIT = 2**32
_CACHED_FLOATS = 2**17
_SMALLEST_FAST_BATCH, _LARGEST_BATCH = 128, 256
_DEVICE_BATCH, _BATCH_FLOATS = 4096, 2**23
# About how many copies of a lane's matrices and vectors are alive during a Newton step.
_COPIES = 6


class Model(NamedTuple):
    """Derivatives at one point in each lane. The lanes are the last axis."""

    loss: Array
    gradient: Array
    constraints: Array
    jacobian: Array  # (C, n, lanes), or (C, n) if it depends on neither x nor the slot
    hessian: Array  # of the Lagrangian: (n, n, lanes), or its diagonal, (n, lanes)


def without_fixed(model: Model, free: Array) -> Model:
    """Derivatives in a coordinate with lower == upper do not matter, and may be infinite."""
    xp, slope = namespace(model.gradient), model.jacobian
    if xp is np and free.all():
        return model
    return model._replace(
        gradient=xp.where(free, model.gradient, 0),
        jacobian=None if slope is None else xp.where(free.T if slope.ndim == 2 else free, slope, 0),
        hessian=xp.where(
            free if model.hessian.ndim == 2 else free[:, None] & free, model.hessian, 0
        ),
    )


def require_memory(floats: int, what: str) -> None:
    if 8 * floats > MEMORY_LIMIT:
        raise InputError(
            f"The benchmarks in hindsight would need {8 * floats / 2**30:.1f} GiB for {what}, and "
            f"their limit is {MEMORY_LIMIT / 2**30:g} GiB. Set regret = false, or make the "
            "problem smaller."
        )


class Evaluator:
    """Build it in the caller's precision, and use it inside `precision(float64=True)`."""

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"A benchmark needs a Problem, not {type(problem).__name__}.")
        if is_traced(problem):
            raise InputError("A benchmark cannot run under jit, vmap or grad. Call it outside.")
        self.horizon, self.own_rows = problem.horizon, problem.constraint_count
        self.region = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), problem.region)
        box = self.region if problem.domain is None else self.region.enclosure()
        self.lower, self.upper = (bound[:, None] for bound in box)
        self.initial = np.clip(np.asarray(problem.initial, np.float64), *box)[:, None]
        # The solver knows only boxes, so a domain adds rows; and it needs a row of its own.
        filler, of_domain = np.full(int(not self.own_rows), -1.0), len(self.region.excess(box[0]))
        self.constraint_count = self.own_rows + len(filler) + of_domain
        self.soft = np.arange(self.constraint_count)[:, None] < self.constraint_count - of_domain

        def all_rows(x: jax.Array, slot: Any) -> jax.Array:
            rows = (problem.constraint(x, slot), filler, self.region.excess(x))
            return jnp.concatenate([part for part in rows if len(part)])

        self.size = len(self.lower)
        self.fixed_jacobian: np.ndarray | None = None
        """If it depends on neither x nor the slot. `detect_coupling` finds it."""
        self._caller_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        if callable(problem.slots):
            self._source = stage(problem.slots, shapes_of(np.int32(0)))
            slot = _draw.eval_shape(self._source, np.zeros(1, np.int32))
        else:
            self._source = slot = jax.tree.map(_on_host, problem.slots)
        self.slot_floats = sum(int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(slot))
        self._choose_lanes(dense=False)
        narrow = jax.tree.map(_one_slot, slot)
        with precision(float64=True):
            wide = jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, _wide(s.dtype)), narrow)
            point = jax.ShapeDtypeStruct((self.size,), np.float64)
            self.functions = [stage(f, point, wide) for f in (problem.loss, all_rows)]
        require_forward_mode(self.functions, "The benchmarks need", "set regret = false")
        for function, staged in zip(
            (problem.loss, problem.constraint), self.functions, strict=True
        ):
            _require_same_draws(function, staged, problem, narrow)

    def _choose_lanes(self, dense: bool) -> None:
        n, rows = self.size, self.constraint_count
        floats = rows * (rows + n) + dense * n * n + 8 * n + self.slot_floats
        require_memory(_COPIES * floats, f"one slot, with {n} variables and {rows} constraints")
        lanes = np.clip(_CACHED_FLOATS // floats, _SMALLEST_FAST_BATCH, _LARGEST_BATCH)
        if on_accelerator():
            lanes = np.clip(self.horizon, _LARGEST_BATCH, _DEVICE_BATCH)
        self.lanes = 2 ** int(np.log2(max(1, min(lanes, _BATCH_FLOATS // floats))))
        self.dense = dense

    def batches(self, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Each batch's indices and slots. A short batch's spare lanes repeat its slots."""
        lanes = self.lanes
        for first in range(0, len(indices), lanes):
            batch = indices[first : first + lanes]
            yield batch, self.slots_at(np.resize(batch, lanes))

    def slots_at(self, indices: np.ndarray) -> Any:
        """On the device, with one in each lane."""
        if callable(self._source):
            # Random numbers differ between precisions, and these must be the run's own.
            with precision(float64=self._caller_x64):
                slots = jax.tree.map(_on_host, _draw(self._source, indices.astype(np.int32)))
        else:
            slots = jax.tree.map(lambda leaf: leaf[indices], self._source)
        return jax.device_put(jax.tree.map(_lanes_last, slots))

    def evaluate(self, slots: Any, points: Array, multipliers: Array, weights: Array) -> Model:
        """The model of weight · f and g. Rows of `points` past the n-th are ignored."""
        direction = None if self.dense else np.ones(self.size)
        return launch(_evaluate, *self.functions, slots, points, multipliers, weights, direction)

    def detect_coupling(self, indices: np.ndarray, points: np.ndarray | None = None) -> None:
        """Switch to dense Hessians if one of these slots has an entry off the diagonal.

        It looks at `points`, one for each index, or at random ones. A miss can slow a solve or
        leave it uncertified, but cannot falsify it: certificates use no Hessian.
        """
        random = np.random.default_rng(0)
        done = 0
        for batch, slots in self.batches(indices):
            if self.dense:
                return
            where = np.zeros((self.size + 1, self.lanes))
            where[:-1] = self.region.inside(random.random(where[:-1].shape).T).T
            if points is not None:
                where[:-1, : len(batch)] = points[done : done + len(batch)].T
            done += len(batch)
            multipliers = random.uniform(1, 2, (self.constraint_count, self.lanes))
            probe = partial(launch, _evaluate, *self.functions, slots, where, multipliers)
            # Scaling by a power of two is exact, so a diagonal Hessian gives equal digits.
            signs = 2.0 ** random.integers(-8, 8, self.size) * (-1) ** np.arange(self.size)
            plain, signed = (probe(np.ones(self.lanes), d) for d in (np.ones(self.size), signs))
            row_sums, mixed = np.asarray(plain.hessian), np.asarray(signed.hessian) / signs[:, None]
            if plain.jacobian.ndim == 2:
                self.fixed_jacobian = np.where((self.upper > self.lower).T, plain.jacobian, 0)
            differs = np.abs(mixed - row_sums) > 1e-12 * np.abs(row_sums) + 1e-200
            if np.any(differs & np.isfinite(mixed) & (self.upper > self.lower)):
                self._choose_lanes(dense=True)


@jax.jit
def _draw(slots: Any, indices: jax.Array) -> Any:
    return jax.vmap(slots)(indices)


@jax.jit
def _evaluate(
    loss: Any,
    constraint: Any,
    slots: Any,
    points: jax.Array,
    multipliers: jax.Array,
    weights: jax.Array,
    direction: jax.Array | None,
) -> Model:
    points, jacobian = points[:-1], partial(slot_jacobian, constraint, len(multipliers))
    lane = partial(slot_model, loss, constraint, direction)
    model = jax.vmap(lane, -1, -1)(points, slots, multipliers, weights)
    example = jax.tree.map(lambda leaf: leaf[..., 0], (points, slots))
    if any(depends_on(lambda pair: jacobian(*pair), example)):
        return model._replace(jacobian=jax.vmap(jacobian, -1, -1)(points, slots))
    return model._replace(jacobian=jacobian(*example))


def slot_jacobian(constraint: Any, rows: int, x: jax.Array, slot: Any) -> jax.Array:
    differentiate = jax.jacrev if rows < len(x) else jax.jacfwd
    return differentiate(lambda y: constraint(y, slot).astype(float))(x)  # type: ignore[no-any-return]


def slot_model(
    loss: Any,
    constraint: Any,
    direction: Any,
    x: jax.Array,
    slot: Any,
    multiplier: Any,
    weight: Any,
) -> Model:
    """With no Jacobian. With a `direction`, the Hessian's product with it stands in for it."""
    value_and_gradient = jax.value_and_grad(lambda y: loss(y, slot).astype(float))
    pull = jax.grad(lambda y: jnp.sum(multiplier * constraint(y, slot).astype(float)))

    def curvature(tangent: jax.Array) -> tuple[Any, jax.Array]:
        first, (_, of_loss) = jax.jvp(value_and_gradient, (x,), (tangent,))
        # A loss without weight may be undefined here.
        first, of_loss = jax.tree.map(lambda a: jnp.where(weight > 0, a, 0), (first, of_loss))
        return first, of_loss + jax.jvp(pull, (x,), (tangent,))[1]

    if direction is None:
        first, hessian = jax.vmap(curvature, out_axes=(None, 0))(jnp.eye(len(x)))
    else:
        first, hessian = curvature(direction)
    return Model(first[0], first[1], constraint(x, slot).astype(float), None, hessian)


def _one_slot(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape[1:], dtype)


def _on_host(leaf: Any) -> Any:
    return leaf if is_key(leaf.dtype) else np.asarray(leaf)


def _wide(dtype: Any) -> Any:
    return np.float64 if jnp.issubdtype(dtype, jnp.floating) else dtype


def _lanes_last(leaf: Any) -> Any:
    if is_key(leaf.dtype):
        return jnp.moveaxis(leaf, 0, -1)
    return np.ascontiguousarray(np.moveaxis(leaf, 0, -1), _wide(leaf.dtype))


def _require_same_draws(function: Any, staged: Any, problem: Problem, slot: Any) -> None:
    """`jax.random` inside a loss or constraint would give the benchmark another problem."""

    def draws(jaxpr: Any) -> list[int]:
        found = (each for each in equations(jaxpr) if each.primitive.name == "random_bits")
        return [each.params["bit_width"] for each in found]

    in_float64 = draws(staged.func.jaxpr)
    point = jax.ShapeDtypeStruct(problem.lower.shape, problem.dtype)
    if in_float64 and in_float64 != draws(jax.make_jaxpr(lambda *a: function(*a))(point, slot)):
        raise InputError(
            "The loss or the constraint draws random numbers, which would differ in the float64 "
            "benchmarks. Draw them in slots, or pass a dtype to jax.random."
        )
