"""The constants that the paper's bounds need, for one instance."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..core import Problem, as_shown, replaced, staged
from ..hindsight import has_kinks
from ..tracing import Memory, Tree, depends_on, in_float64, quick_jit, shapes_of
from .separability import is_entrywise

_CHUNK_SLOTS = 512
_CHUNK_ENTRIES = 2**22
_LIPSCHITZ_ENTRIES = 2**24
"""β reads about this many entries of Jacobians at most. Beyond it, slots are sampled."""
_LIPSCHITZ_SLOTS = (64, 2**17)
_BRIEF_ENTRIES = 2**15
"""So few take less time than XLA would spend on optimising."""
_SEARCH_STARTS = 12
_SEARCH_MOVES = 3

Kernel = Callable[[Problem, jax.Array], jax.Array]
_VARYING: Memory[Hashable, bool] = Memory(256)


class Constant(NamedTuple):
    value: float
    source: str
    """One of "exact", "bound" (on the safe side), "given" (by the problem), "estimated"."""


def lipschitz(problem: Problem) -> Constant:
    """β, the largest spectral norm of the constraints' Jacobian. The work is bounded for any T."""
    problem = as_shown(problem)
    if "beta" in problem.constants:
        return Constant(float(problem.constants["beta"]), "given")
    found = _lipschitz(_shared(problem), problem.horizon)
    return found._replace(source="estimated") if problem.evolve else found  # at the first state


def lipschitz_work(problem: Problem) -> int:
    """About how many entries of Jacobians `lipschitz` reads."""
    problem = as_shown(problem)
    if "beta" in problem.constants or not problem.constraint_count:
        return 0
    slots = problem.horizon if _jacobian_varies(_shared(problem)) else 1
    return min(slots * _entries_per_slot(problem), _LIPSCHITZ_ENTRIES)


def lipschitz_rests_on(problem: Problem, marked: Sequence[bool]) -> bool:
    """Whether other values in the `marked` leaves of a staged problem might give another β."""
    leaves, structure = jax.tree.flatten(problem)

    def what_it_reads(own: list[jax.Array]) -> Tree:
        given = iter(own)
        pairs = zip(leaves, marked, strict=True)
        other = jax.tree.unflatten(structure, [next(given) if new else old for old, new in pairs])
        if "beta" in other.constants:
            return other.constants["beta"]
        return _jacobian(other, 0, other.start), other.region

    if problem.presentation is not None:
        return any(marked)
    return any(depends_on(what_it_reads, list(compress(leaves, marked))))


def extent_of(problem: Problem) -> tuple[float, float]:
    """D and R."""
    problem = as_shown(problem)
    given = problem.constants
    gradient = given.get("D") or _gradient_bound(_shared(problem), np.arange(problem.horizon)).value
    return float(gradient), float(given.get("R") or problem.region.diameter())


def instance_constants(
    problem: Problem, optimal_decisions: ArrayLike, margin: float
) -> dict[str, Constant]:
    """D, beta, G, epsilon, R, path_length, delta_g and delta_g_tilde.

    `optimal_decisions` is the dynamic benchmark's, of shape (T, n), and `margin` is
    `slater_margin(problem)`. An entry of `problem.constants` takes the place of a computed one.
    """
    known = {name: Constant(float(value), "given") for name, value in problem.constants.items()}
    shared = _shared(problem)
    indices = np.arange(problem.horizon)
    moves = np.diff(np.asarray(optimal_decisions, np.float64), axis=0)
    diameter, attained = problem.region.diameter_bound()
    found = {
        "epsilon": Constant(float(margin), "bound"),
        "R": Constant(diameter, "exact" if attained else "bound"),
        "path_length": Constant(float(np.linalg.norm(moves, axis=1).sum()), "exact"),
    }
    if "D" not in known:
        found["D"] = _gradient_bound(shared, indices)
    if "beta" not in known:
        found["beta"] = _lipschitz(shared, problem.horizon)
    if not problem.constraint_count:
        found |= dict.fromkeys(("G", "delta_g", "delta_g_tilde"), Constant(0.0, "exact"))
    elif not {"G", "delta_g", "delta_g_tilde"} <= known.keys():
        found |= _constraint_constants(shared, indices)
    found |= known
    order = ("D", "beta", "G", "epsilon", "R", "path_length", "delta_g", "delta_g_tilde")
    return {name: found[name] for name in order}


def _shared(problem: Problem) -> Problem:
    """The problem in a form whose compilation all seeds and horizons share."""
    return replaced(staged(problem), horizon=1, constants={}, measures={})


def _gradient_bound(problem: Problem, indices: np.ndarray) -> Constant:
    if not problem.region.separable and _is_quadratic(problem):
        size, attained = _each_slot(_affine_gradient, problem, indices).T
        return Constant(float(size.max()), "exact" if attained.all() else "bound")
    if problem.region.separable and _has_diagonal_hessian(problem):
        return Constant(float(_each_slot(_gradient_at_ends, problem, indices).max()), "exact")
    return Constant(float(_each_slot(_searched_gradient, problem, indices).max()), "estimated")


def _lipschitz(problem: Problem, horizon: int) -> Constant:
    if not problem.constraint_count:
        return Constant(0.0, "exact")
    # In a flat set, such as a simplex, no move need meet the Jacobian's norm.
    proven = "exact" if problem.region.is_solid() else "bound"
    if not _jacobian_varies(problem):
        horizon = 1
    if problem.affine and horizon == 1:
        jacobian = np.asarray(_first_jacobian(problem), np.float64)
        finite = np.isfinite(jacobian).all()
        return Constant(float(np.linalg.norm(jacobian, 2)) if finite else np.nan, proven)
    affordable = int(np.clip(_LIPSCHITZ_ENTRIES // _entries_per_slot(problem), *_LIPSCHITZ_SLOTS))
    indices = np.arange(min(horizon, affordable))
    if horizon > affordable:
        # Half are random, since an even spacing could match the input's period.
        half = affordable // 2
        indices[half:] = np.random.default_rng(0).integers(half, horizon, affordable - half)
    is_brief = len(indices) * _entries_per_slot(problem) <= _BRIEF_ENTRIES
    slopes = _each_slot(_largest_slope, problem, indices, is_brief)
    exact = problem.affine and horizon <= affordable
    return Constant(float(slopes.max()), proven if exact else "estimated")


def _entries_per_slot(problem: Problem) -> int:
    points = 1 if problem.affine else _SEARCH_STARTS * (_SEARCH_MOVES + 1)
    return points * problem.constraint_count * problem.lower.size


def _constraint_constants(problem: Problem, indices: np.ndarray) -> dict[str, Constant]:
    kernel = _affine_extremes if problem.affine else _searched_extremes
    size, change, size_attained, change_attained = _each_slot(kernel, problem, indices).T

    def source(*attained: np.ndarray) -> str:
        if not problem.affine:
            return "estimated"
        return "exact" if all(flags.all() for flags in attained) else "bound"

    # g_0 ≡ 0 in the proof, so Δ_g starts with max |g_1|². The first slot's change is 0.
    delta_g = float(size[0] ** 2 + np.sum(change**2))
    return {
        "G": Constant(float(size.max()), source(size_attained)),
        "delta_g": Constant(delta_g, source(size_attained[:1], change_attained)),
        "delta_g_tilde": Constant(float(change.sum()), source(change_attained)),
    }


def _each_slot(
    kernel: Kernel, problem: Problem, indices: np.ndarray, is_brief: bool = False
) -> np.ndarray:
    """The kernel's values in float64, from chunks of one size so that it compiles once."""
    rows = problem.lower.size if kernel is _affine_gradient else problem.constraint_count
    entries = max(rows, 1) * problem.lower.size
    size = int(np.clip(_CHUNK_ENTRIES // entries, 1, _CHUNK_SLOTS if len(indices) > 1 else 1))
    problem = jax.device_put(problem)
    padded = np.pad(indices.astype(np.int32), (0, -len(indices) % size), mode="edge")
    compiled = _brief_chunk if is_brief else _long_chunk
    chunks = [compiled(kernel, problem, chunk) for chunk in padded.reshape(-1, size)]
    return np.concatenate(chunks, dtype=np.float64)[: len(indices)]


def _chunk(kernel: Kernel, problem: Problem, indices: jax.Array) -> jax.Array:
    # vmap does not batch what no slot affects, so a constant Jacobian is built once.
    return jax.vmap(partial(kernel, problem))(indices)


_long_chunk = jax.jit(_chunk, static_argnums=0)
_brief_chunk = quick_jit(_chunk, static=(0,))


def _gradient(problem: Problem, index: ArrayLike) -> Callable[[jax.Array], jax.Array]:
    slot = problem.slot(index)
    return lambda x: jax.grad(problem.loss)(x, slot)


def _jacobian(problem: Problem, index: ArrayLike, x: jax.Array) -> jax.Array:
    """The constraints' Jacobian in the variables that the box leaves free."""
    jacobian = jax.jacrev(problem.constraint)(x, problem.slot(index))
    return jnp.where(problem.lower < problem.upper, jacobian, 0)


@jax.jit
def _has_diagonal_hessian(problem: Problem) -> jax.Array:
    return is_entrywise(_gradient(problem, 0), problem.start)


@jax.jit
def _is_quadratic(problem: Problem) -> bool:
    # Between its kinks, a hinge loss has a constant Hessian too.
    kinked = has_kinks(problem.loss, problem.start, problem.slot(0))
    return not kinked and not any(depends_on(jax.jacrev(_gradient(problem, 0)), problem.start))


def _jacobian_varies(problem: Problem) -> bool:
    """From slot to slot. A trace tells, so nothing is compiled."""
    found = []

    def look(problem: Problem) -> None:
        found.extend(depends_on(lambda at: _jacobian(problem, at, problem.start), np.int32(0)))

    def answer() -> bool:
        jax.eval_shape(look, problem)
        return any(found)

    shapes, structure = jax.tree.flatten(shapes_of(problem))
    return _VARYING.get((structure, *shapes, in_float64()), answer)


@quick_jit
def _first_jacobian(problem: Problem) -> jax.Array:
    return _jacobian(problem, 0, problem.start)


def _gradient_at_ends(problem: Problem, index: jax.Array) -> jax.Array:
    # Entry i rises with x_i, by convexity, and depends on nothing else.
    ends = (jnp.asarray(end, problem.dtype) for end in (problem.lower, problem.upper))
    at_lower, at_upper = map(_gradient(problem, index), ends)
    return jnp.linalg.norm(jnp.maximum(jnp.abs(at_lower), jnp.abs(at_upper)))


def _centre(problem: Problem) -> jax.Array:
    return jnp.asarray(problem.region.inside(np.full(problem.lower.shape, 0.5)), problem.dtype)


def _affine_gradient(problem: Problem, index: jax.Array) -> jax.Array:
    gradient = _gradient(problem, index)
    centre = _centre(problem)
    return jnp.stack(problem.region.largest_norm(gradient(centre), jax.jacrev(gradient)(centre)))


def _affine_extremes(problem: Problem, index: jax.Array) -> jax.Array:
    """Bounds on max |g_t| and max |g_t - g_{t-1}| over the domain, and whether each is attained."""
    centre = _centre(problem)
    (middle, jacobian), (old_middle, old_jacobian) = (
        (problem.constraint(centre, problem.slot(i)), _jacobian(problem, i, centre))
        for i in (index, jnp.maximum(index - 1, 0))
    )
    size, size_attained = problem.region.largest_norm(middle, jacobian)
    change, change_attained = problem.region.largest_norm(
        middle - old_middle, jacobian - old_jacobian
    )
    return jnp.stack([size, change, size_attained, change_attained])


def _searched_extremes(problem: Problem, index: jax.Array) -> jax.Array:
    slot = problem.slot(index)
    old_slot = problem.slot(jnp.maximum(index - 1, 0))
    g = problem.constraint
    size = _search(problem, lambda x: jnp.linalg.norm(g(x, slot)))
    change = _search(problem, lambda x: jnp.linalg.norm(g(x, slot) - g(x, old_slot)))
    return jnp.stack([size, change, False, False])


def _searched_gradient(problem: Problem, index: jax.Array) -> jax.Array:
    return _search(problem, lambda x: jnp.linalg.norm(_gradient(problem, index)(x)))


def _largest_slope(problem: Problem, index: jax.Array) -> jax.Array:
    def slope(x: jax.Array) -> jax.Array:
        return _spectral_norm(_jacobian(problem, index, x))

    return slope(problem.start) if problem.affine else _search(problem, slope)


def _spectral_norm(matrix: jax.Array) -> jax.Array:
    """One or two rows have a formula, which spares a call of LAPACK for each matrix."""
    if len(matrix) > 2:
        return jnp.linalg.norm(matrix, 2)  # type: ignore[no-any-return]
    largest = jax.lax.stop_gradient(jnp.abs(matrix).max())
    scale = jnp.where(largest > 0, largest, 1)  # so that no square overflows
    rows = matrix / scale
    squares = jnp.sum(rows**2, axis=1)
    if len(rows) == 1:
        return scale * jnp.sqrt(squares[0])
    spread = ((squares[0] - squares[1]) / 2) ** 2 + jnp.sum(rows[0] * rows[1]) ** 2
    # A root has no derivative at 0, where the two singular values meet.
    root = jnp.sqrt(jnp.where(spread == 0, 1, spread)) * (spread != 0)
    return scale * jnp.sqrt(squares.mean() + root)


def _search(problem: Problem, score: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """The largest score met on moves from fixed starts to where the slope leads."""
    shares = np.random.default_rng(0).uniform(size=(_SEARCH_STARTS, problem.lower.size))
    shares[:3] = np.array([[0], [0.5], [1]])

    def move(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        value, slope = jax.value_and_grad(score)(x)
        return problem.region.farthest(slope, x), value

    def climb(start: jax.Array) -> jax.Array:
        return jax.lax.scan(move, start, length=_SEARCH_MOVES + 1)[1]

    # A norm has no gradient at 0, which may be a corner or the centre.
    return jnp.nanmax(jax.lax.map(climb, jnp.asarray(problem.region.inside(shares), problem.dtype)))
