"""A problem's values and derivatives in float64, for a fixed number of slots at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..backends import drawn_rows, launch, on_accelerator, stop_if_cancelled, table_length
from ..core import (
    Function,
    Problem,
    Tree,
    drive_of,
    has_forward_mode,
    in_hindsight,
    require_forward_mode,
    staged,
)
from ..errors import InputError
from ..tracing import (
    depends_on,
    equations,
    hoist,
    is_key,
    is_traced,
    precision,
    programs,
    shapes_of,
    stage,
    with_keys,
)
from .chain import Chain
from .linear_algebra import Array, namespace

MEMORY_LIMIT = 2**32
_CACHED_FLOATS = 2**17
_SMALLEST_FAST_BATCH, _LARGEST_BATCH = 128, 256
_DEVICE_BATCH, _BATCH_FLOATS = 4096, 2**23
# About how many copies of a lane's matrices and vectors are alive during a Newton step.
_COPIES = 6
KEPT_FLOATS = 2**25


class Model(NamedTuple):
    """Derivatives at one point in each lane. The lanes are the last axis."""

    loss: Array
    gradient: Array
    constraints: Array
    jacobian: Array  # (C, n, lanes), or (C, n) if it depends on neither x nor the slot
    hessian: Array  # of the Lagrangian: (n, n, lanes), or its diagonal, (n, lanes)
    size: Array = None  # Σ |f_t|, where the loss is a sum over slots

    def by_lane(self, function: Callable[[Array], Array]) -> "Model":
        """Applied to every part that has lanes."""
        shared = self.jacobian.ndim == 2
        changed: Model = jax.tree.map(function, self._replace(jacobian=None) if shared else self)
        return changed._replace(jacobian=self.jacobian) if shared else changed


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


def why_no_benchmark(problem: Problem) -> str:
    """The reason, or "" if there are benchmarks."""
    problem = in_hindsight(problem)
    if problem.evolve:
        traced = staged(problem)
        if obstacle := drive_of(traced).obstacle:
            return f"{obstacle}; make it affine, and write the next state's limits as constraints"
        if not has_forward_mode(traced):
            return "a custom_vjp function has no forward mode; define it with jax.custom_jvp"
    return problem.region.undescribed


class NoBenchmark(InputError):
    """The problem is sound, but no benchmark can be proved for it."""

    def __str__(self) -> str:
        return f"No benchmark applies: {self.args[0]}. Or compare costs instead."


def solvable_form(problem: Problem) -> Problem:
    """The plain problem, if it has benchmarks."""
    if not isinstance(problem, Problem):
        raise InputError(f"A benchmark needs a Problem, not {type(problem).__name__}.")
    if reason := why_no_benchmark(problem):
        raise NoBenchmark(reason)
    if is_traced(problem):
        raise InputError("A benchmark cannot run under jit, vmap or grad. Call it outside.")
    return in_hindsight(problem)


class TooLarge(InputError):
    """A solve would need more than the memory limit."""


def require_memory(floats: int, what: str) -> None:
    if 8 * floats > MEMORY_LIMIT:
        raise TooLarge(
            f"The benchmarks in hindsight would need {8 * floats / 2**30:.1f} GiB for {what}, and "
            f"their limit is {MEMORY_LIMIT / 2**30:g} GiB. Set regret = false, or make the "
            "problem smaller."
        )


class Evaluator:
    """Build it in the caller's precision, and use it inside `precision(float64=True)`.

    The problem is plain and has no state. With a `chain`, its functions take x followed by the
    chain's state, and only the sparse solver can use it.
    """

    def __init__(self, problem: Problem, chain: Chain | None = None) -> None:
        self.chain = chain
        self.horizon, self.own_rows = problem.horizon, problem.constraint_count
        self.region = jax.tree.map(_wide_on_host, problem.region)
        box = self.region.enclosure()
        self.lower, self.upper = (bound[:, None] for bound in box)
        # Off the centre, where symmetric functions are flat and would show no scale.
        centre = self.region.inside(0.45 + 0.1 * (0.618034 * np.arange(1, len(box[0]) + 1) % 1))
        initial = np.clip(np.asarray(problem.initial, np.float64), *box)
        self.places = (self.lower, self.upper), initial[:, None], centre[:, None]
        """The box, the initial point and a centre, as a `Batch` takes them."""
        # The solver knows only boxes, so a domain adds rows; and it needs a row of its own.
        of_domain = len(self.region.excess(box[0]))
        self.constraint_count = max(self.own_rows, 1) + of_domain
        self.soft = np.arange(self.constraint_count)[:, None] < self.constraint_count - of_domain

        def rows(x: jax.Array, slot: Any) -> tuple[jax.Array, jax.Array]:
            return problem.constraint(x, slot), self.region.excess(x[: self.size])

        self.size = len(self.lower)
        self.fixed_jacobian: np.ndarray | None = None
        """If it depends on neither x nor the slot. `detect_coupling` finds it."""
        self._caller_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        if callable(problem.slots):
            self._source = stage(problem.slots, shapes_of(np.int32(0)))
            narrow = jax.eval_shape(lambda slots: slots(np.int32(0)), self._source)
        else:
            self._source = jax.tree.map(stored_input, problem.slots)
            narrow = jax.tree.map(_one_slot, self._source)
        self._slot, self.slot_floats = narrow, sum(leaf.size for leaf in jax.tree.leaves(narrow))
        self._kept: dict[int, Any] = {}
        self._sampled = False
        self.dense = False
        """Whether a Hessian has entries off its diagonal."""
        with precision(float64=True):
            wide = jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, wide_type(s.dtype)), narrow)
            point = jax.ShapeDtypeStruct((self.size + (chain.size if chain else 0),), np.float64)
            self.staged = [stage(f, point, wide) for f in (problem.loss, rows)]
            """The loss; and the constraint with the domain's excess, as a pair."""
        self.examples = (point, wide)
        self.functions = [self.staged[0], Partial(_all_rows, self.staged[1])]
        require_forward_mode(self.staged, "The benchmarks need", "set regret = false")
        narrow_point = jax.ShapeDtypeStruct(point.shape, problem.dtype)
        for function, traced in zip((problem.loss, problem.constraint), self.staged, strict=True):
            _require_same_draws(function, traced, narrow_point, narrow)

    @property
    def lanes(self) -> int:
        """For slots that are solved each on its own."""
        return self.lanes_for(self.dense)

    def lanes_for(self, dense: bool) -> int:
        n, rows = self.size, self.constraint_count
        floats = rows * (rows + n) + dense * n * n + 8 * n + self.slot_floats
        require_memory(_COPIES * floats, f"one slot, with {n} variables and {rows} constraints")
        lanes = np.clip(_CACHED_FLOATS // floats, _SMALLEST_FAST_BATCH, _LARGEST_BATCH)
        if on_accelerator():
            lanes = np.clip(self.horizon, _LARGEST_BATCH, _DEVICE_BATCH)
        return 2 ** int(np.log2(max(1, min(lanes, _BATCH_FLOATS // floats))))  # type: ignore[no-any-return]

    def batches(self, indices: np.ndarray, lanes: int = 0) -> Iterator[tuple[np.ndarray, Any]]:
        """Each batch's indices and slots. A short batch's spare lanes repeat its slots."""
        lanes = lanes or self.lanes
        for first in range(0, len(indices), lanes):
            stop_if_cancelled()
            batch = indices[first : first + lanes]
            yield batch, self.slots_at(np.resize(batch, lanes))

    def all_batches(self, lanes: int) -> Any:
        """Kept for the next call, where they fit."""
        batches = self.batches(np.arange(self.horizon), lanes)
        if self.horizon * self.slot_floats > KEPT_FLOATS:
            return batches
        if lanes not in self._kept:
            self._kept = {lanes: list(batches)}
        return self._kept[lanes]

    def slots_at(self, indices: np.ndarray) -> Any:
        """On the device, with one in each lane."""
        if callable(self._source) and self.horizon * self.slot_floats <= KEPT_FLOATS:
            self._source = self._drawn(np.arange(self.horizon))
        if callable(self._source):
            slots = self._drawn(indices)
        else:
            slots = jax.tree.map(lambda leaf: leaf[indices], self._source)
        return jax.device_put(jax.tree.map(_lanes_last, slots))

    def _drawn(self, indices: np.ndarray) -> Any:
        shapes, structure = jax.tree.flatten(self._slot)
        # Random numbers differ between precisions, and these must be the run's own.
        with precision(float64=self._caller_x64):
            rows = drawn_rows(self._source, indices, table_length(shapes, self.horizon))
        return jax.tree.unflatten(structure, with_keys(rows, shapes))

    def evaluate(
        self,
        slots: Any,
        points: Array,
        multipliers: Array,
        weights: Array,
        diagonal: bool = False,
    ) -> Model:
        """The model of weight · f and g, in NumPy. The last row of `points` is ignored."""
        direction = None if self.dense and not diagonal else np.ones(self.size)
        model = launch(_evaluate, *self.functions, slots, points, multipliers, weights, direction)
        return without_fixed(jax.tree.map(np.asarray, model), self.upper > self.lower)

    def summed_hessian(self, slots: Any, point: Array, *by_lane: Array) -> np.ndarray:
        """Of all lanes together at one point, given their multipliers and weights."""
        return np.asarray(launch(_summed_hessian, *self.functions, slots, point, *by_lane))

    def sample_coupling(self) -> None:
        """`detect_coupling` on one batch of slots, unless that has been done."""
        if not self._sampled:
            self._sampled = True
            self.detect_coupling(np.linspace(0, self.horizon - 1, self.lanes).astype(int))

    def detect_coupling(self, indices: np.ndarray, points: np.ndarray | None = None) -> None:
        """Switch to dense Hessians if one of these slots has an entry off the diagonal.

        It looks at `points`, one for each index, or at random ones. A miss can slow a solve or
        leave it uncertified, but cannot falsify it: certificates use no Hessian.
        """
        random = np.random.default_rng(0)
        done, lanes = 0, self.lanes_for(dense=False)
        for batch, slots in self.batches(indices, lanes):
            if self.dense:
                return
            where = np.zeros((self.size + 1, lanes))
            where[:-1] = self.region.inside(random.random(where[:-1].shape).T).T
            if points is not None:
                where[:-1, : len(batch)] = points[done : done + len(batch)].T
            done += len(batch)
            multipliers = random.uniform(1, 2, (self.constraint_count, lanes))
            given = (*self.functions, slots, where, multipliers, np.ones(lanes))
            # Scaling by a power of two is exact, so a diagonal Hessian gives equal digits.
            signs = 2.0 ** random.integers(-8, 8, self.size) * (-1) ** np.arange(self.size)
            plain, signed = (launch(_evaluate, *given, d) for d in (np.ones(self.size), signs))
            row_sums, mixed = np.asarray(plain.hessian), np.asarray(signed.hessian) / signs[:, None]
            if plain.jacobian.ndim == 2:
                self.fixed_jacobian = np.where((self.upper > self.lower).T, plain.jacobian, 0)
            differs = np.abs(mixed - row_sums) > 1e-12 * np.abs(row_sums) + 1e-200
            self.dense = bool(np.any(differs & np.isfinite(mixed) & (self.upper > self.lower)))


def _all_rows(rows: Partial, x: jax.Array, slot: Any) -> jax.Array:
    own, of_domain = rows(x, slot)
    return jnp.concatenate([own if len(own) else jnp.full(1, -1.0), of_domain])


@jax.jit
def _summed_hessian(loss: Any, constraint: Any, slots: Any, point: jax.Array, *by_lane: Any) -> Any:
    def one(x: jax.Array, slot: Any, multiplier: Any, weight: Any) -> jax.Array:
        value = loss(x, slot).astype(float)
        return weight * value + jnp.sum(multiplier * constraint(x, slot).astype(float))

    return jax.hessian(lambda x: jax.vmap(partial(one, x), -1)(slots, *by_lane).sum())(point)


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
    lane = partial(slot_model, loss, constraint, direction)
    points, jacobian = points[:-1], partial(slot_jacobian, constraint, len(multipliers))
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


def stored_input(leaf: Any) -> Any:
    """On the host. Floats keep their digits, and all else gets the type that a run gives it."""
    if is_key(leaf.dtype):
        return leaf
    is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
    return np.asarray(leaf, None if is_float else jax.dtypes.canonicalize_dtype(leaf.dtype))


def _wide_on_host(leaf: Any) -> np.ndarray:
    return np.asarray(leaf, wide_type(np.asarray(leaf).dtype))


def wide_type(dtype: Any) -> Any:
    return np.float64 if jnp.issubdtype(dtype, jnp.floating) else dtype


def _lanes_last(leaf: Any) -> Any:
    if is_key(leaf.dtype):
        return jnp.moveaxis(leaf, 0, -1)
    return np.ascontiguousarray(np.moveaxis(leaf, 0, -1), wide_type(leaf.dtype))


def draws_of(function: Partial) -> list[int]:
    """The width of each random draw in a staged function."""
    (program,) = programs(function)
    found = (each for each in equations(program.jaxpr) if each.primitive.name == "random_bits")
    return [each.params["bit_width"] for each in found]


def _require_same_draws(function: Function, traced: Partial, *examples: Tree) -> None:
    """`jax.random` inside a loss or constraint would give the benchmark another problem."""
    in_float64 = draws_of(traced)
    if in_float64 and in_float64 != draws_of(hoist(function, *examples)):
        raise InputError(
            "The loss or the constraint draws random numbers, which would differ in the float64 "
            "benchmarks. Draw them in slots, or pass a dtype to jax.random."
        )
