import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dtcoco_jax import Problem, scenarios
from dtcoco_jax.bounds import constants as module
from dtcoco_jax.bounds.constants import Constant, instance_constants, lipschitz
from dtcoco_jax.bounds.separability import is_entrywise

HORIZON = 520  # more than one chunk
LOWER, UPPER = np.array([-1.0, 0.0, 0.5]), np.array([2.0, 1.0, 1.5])
CORNERS = np.array(list(itertools.product(*zip(LOWER, UPPER, strict=True))))


def constants_of(problem):
    return instance_constants(problem, np.zeros((problem.horizon, problem.lower.size)), 0.5)


def from_values(gradients, constraints):
    """The definitions, from arrays over (slot, point, entry)."""
    constraints = np.asarray(constraints, float)
    changes = np.linalg.norm(np.diff(constraints, axis=0, prepend=0), axis=2).max(axis=1)
    return {
        "D": np.linalg.norm(np.asarray(gradients, float), axis=2).max(),
        "G": np.linalg.norm(constraints, axis=2).max(),
        "delta_g": np.sum(changes**2),
        "delta_g_tilde": np.sum(changes[1:]),
    }


def assert_true_to_source(found, truth):
    for name, value in truth.items():
        if found[name].source == "bound":
            assert value * (1 - 1e-6) <= found[name].value < 2.5 * value, name
        else:
            assert found[name].value == pytest.approx(value, rel=1e-6), name


def affine_problem(matrices, offsets, targets):
    return Problem(
        lambda x, slot: jnp.sum((x - slot["target"]) ** 2),
        lambda x, slot: slot["matrix"] @ x + slot["offset"],
        LOWER,
        UPPER,
        {"matrix": matrices, "offset": offsets, "target": targets},
        affine=True,
    )


@pytest.mark.parametrize(
    ("kind", "sources"),
    [
        ("varying", ["bound", "bound", "bound"]),
        ("constant", ["bound", "bound", "exact"]),
        ("disjoint", ["exact", "exact", "exact"]),
    ],
)
def test_affine_constants_against_every_corner(kind, sources):
    random = np.random.default_rng(0)
    matrices, offsets, targets = (random.normal(size=(HORIZON, *s)) for s in [(2, 3), (2,), (3,)])
    if kind == "constant":
        matrices[:] = matrices[0]
    if kind == "disjoint":
        matrices *= [[1, 1, 0], [0, 0, 1]]
    problem = affine_problem(matrices, offsets, targets)
    found = constants_of(problem)
    values = np.einsum("tcn,pn->tpc", matrices, CORNERS) + offsets[:, None]
    truth = from_values(2 * (CORNERS - targets[:, None]), values)
    truth |= {"beta": np.linalg.norm(matrices, 2, axis=(1, 2)).max(), "R": 11**0.5}
    assert_true_to_source(found, truth)
    assert [found[name].source for name in ("G", "delta_g", "delta_g_tilde")] == sources
    assert found["D"].source == found["beta"].source == "exact"
    assert lipschitz(problem) == found["beta"]


def test_coupled_and_curved_problems_are_estimated_and_marked():
    levels = np.array([1.0, 3.0, 2.0, 2.5])
    problem = Problem(
        lambda x, level: level * (x[0] - x[1] + x[2]) ** 2,
        lambda x, level: level * jnp.sum(x**2, keepdims=True) - 1,
        LOWER,
        UPPER,
        levels,
    )
    found = constants_of(problem)
    signs, weights = np.array([1, -1, 1]), levels[:, None, None]
    truth = from_values(
        2 * weights * (CORNERS @ signs)[:, None] * signs,
        weights * np.sum(CORNERS**2, axis=1, keepdims=True) - 1,
    )
    truth["beta"] = 2 * 3 * np.linalg.norm(UPPER)
    assert_true_to_source(found, truth)
    assert {found[name].source for name in truth} == {"estimated"}


def test_given_constants_win_and_the_path_starts_at_the_second_slot():
    given = {"D": 1, "beta": 2, "G": 3, "epsilon": 4, "R": 5, "delta_g": 6, "delta_g_tilde": 7}
    problem = Problem(lambda x, _: x[0], lambda x, _: x, 0, [9, 9], np.zeros(3), constants=given)
    found = instance_constants(problem, [[1, 1], [4, 5], [4, 3]], 0.5)
    assert found.pop("path_length") == Constant(7.0, "exact")
    assert found == {name: Constant(value, "given") for name, value in given.items()}
    assert lipschitz(problem) == Constant(2.0, "given")
    gap = instance_constants(problem, [[1, 1], [np.nan, np.nan], [4, 3]], 0.5)
    assert np.isnan(gap["path_length"].value)


def test_beta_of_a_long_horizon_is_sampled_and_marked():
    def constraint(x, index):
        return (2 + jnp.sin(index)) * x

    problem = Problem(lambda x, _: x[0], constraint, 0, [1], lambda i: i, True, horizon=10**9)
    assert lipschitz(problem) == (pytest.approx(3, rel=1e-5), "estimated")


@pytest.mark.parametrize("name", scenarios.__all__)
@pytest.mark.slow
def test_built_in_scenarios_against_every_corner(name, caplog):
    settings = {"J": 2, "K": 2} if name == "network" else {}
    problem = getattr(scenarios, name)(jax.random.key(1), 60, **settings)
    corners = np.array(list(itertools.product(*zip(problem.lower, problem.upper, strict=True))))

    def at(index, x):
        slot = problem.slot(index)
        slopes = jax.jacfwd(problem.constraint)(x, slot)
        return jax.grad(problem.loss)(x, slot), problem.constraint(x, slot), slopes

    everywhere = jax.jit(jax.vmap(jax.vmap(at, (None, 0)), (0, None)))
    gradients, values, slopes = everywhere(np.arange(60), corners)
    found = constants_of(problem)
    truth = from_values(gradients, values) | {"beta": np.linalg.norm(slopes, 2, (2, 3)).max()}
    assert_true_to_source(found, truth)
    # The largest gradient of a coupled quadratic on a box has no closed form.
    estimated = {name for name, constant in found.items() if constant.source == "estimated"}
    assert estimated == ({"D"} if name == "regression" else set())

    with jax.log_compiles():
        constants_of(getattr(scenarios, name)(jax.random.key(2), 90, **settings))
    assert module._chunk.__name__ not in caplog.text


@pytest.mark.parametrize(
    ("loss", "diagonal"),
    [
        (lambda x: x @ x, True),
        (lambda x: jnp.arange(4.0) @ x, True),
        (lambda x: jnp.exp(x[0]) + jnp.sum(jax.nn.softplus(x[1:]).reshape(3, 1)), True),
        (lambda x: jnp.sum((x - x[::-1]) ** 2), False),
        (lambda x: jnp.sum(jnp.diff(x) ** 2), False),
        (lambda x: jnp.linalg.norm(x), False),
        # Coupled only where no test of values would be likely to look.
        (lambda x: jax.nn.relu(x[0] - x[1] + x[2] - x[3] - 1e6) ** 2, False),
    ],
)
def test_diagonal_hessians_are_recognised(loss, diagonal):
    assert jax.jit(lambda x: is_entrywise(jax.grad(loss), x))(np.ones(4)) == diagonal
