"""Elementwise functions, as arithmetic that has vector instructions."""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..code import Unsupported

_EXP_32 = [1, 1, 0.499999934, 0.166665201, 0.0416683942, 0.00836878043, 0.00138144667]
"""A minimax fit for |r| ≤ ln 2 / 2, with a relative error of 3e-9."""
_LN2_HIGH = 0.693359375
"""With few enough digits that its product with any exponent is exact."""
_LN2_LOW = -2.121944400546905827679e-4
_ERF_INV_CENTRE = [
    *(1.50140941, 0.246640727, -0.00417768164, -0.00125372503, 0.00021858087),
    *(-4.39150654e-06, -3.5233877e-06, 3.43273939e-07, 2.81022636e-08),
]
_ERF_INV_TAIL = [
    *(2.83297682, 1.00167406, 0.00943887047, -0.0076224613, 0.00573950773),
    *(-0.00367342844, 0.00134934322, 0.000100950558, -0.000200214257),
]
"""Giles's fits for float32, which XLA uses too."""


def _polynomial(x: jax.Array, coefficients: list[float]) -> jax.Array:
    return reduce(lambda total, each: total * x + each, reversed(coefficients))  # type: ignore[arg-type,return-value]


def _float_format(x: jax.Array) -> tuple[Any, Any]:
    if x.dtype not in (np.float32, np.float64):
        raise Unsupported(f"values of type {x.dtype}")
    return np.finfo(x.dtype), np.dtype(f"int{8 * x.dtype.itemsize}").type


def _exp(_: Any, x: jax.Array) -> jax.Array:
    """2^n e^r. The power that is built is 2^(n - 1), which is finite wherever the result is."""
    info, whole = _float_format(x)
    low, high = info.minexp * math.log(2), (info.maxexp + 0.4) * math.log(2)
    x = jnp.where(x > high, high, x)
    x = jnp.where(x < low, low, x)
    # Adding so large a number rounds n, and leaves it with its bias in the lowest bits.
    offset = 1.5 * 2.0**info.nmant + info.maxexp - 2
    rounded = x * (1 / math.log(2)) + offset
    n = rounded - offset
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    power = lax.bitcast_convert_type(rounded, whole) << whole(info.nmant)
    series = _EXP_32 if x.dtype == np.float32 else [1 / math.factorial(k) for k in range(14)]
    return _polynomial(r, [2 * each for each in series]) * lax.bitcast_convert_type(power, x.dtype)


def _log(_: Any, x: jax.Array) -> jax.Array:
    """n ln 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^n m and m is within a factor √2 of 1."""
    info, whole = _float_format(x)
    bits, bias = lax.bitcast_convert_type(x, whole), info.maxexp - 1
    nudge = int(np.array(1, x.dtype).view(whole)) - int(np.array(0.5**0.5, x.dtype).view(whole))
    n = lax.shift_right_logical(bits + whole(nudge), whole(info.nmant)) - whole(bias)
    m = lax.bitcast_convert_type(bits - (n << whole(info.nmant)), x.dtype)
    s, count = (m - 1) / (m + 1), n.astype(np.int32).astype(x.dtype)
    series = [2 / (2 * k + 1) for k in range(5 if x.dtype == np.float32 else 11)]
    usual = count * _LN2_HIGH + (count * _LN2_LOW + s * _polynomial(s * s, series))
    other = jnp.where(jnp.abs(x) < info.tiny, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x >= info.tiny) & (x < np.inf), usual, other)


def _log1p(_: Any, x: jax.Array) -> jax.Array:
    rounded = 1 + x
    return jnp.where((rounded == 1) | (x == np.inf), x, jnp.log(rounded) * (x / (rounded - 1)))


def _integer_pow(equation: Any, x: jax.Array) -> jax.Array:
    power, result = equation.params["y"], jnp.ones_like(x)
    for bit in f"{abs(power):b}":
        result = result * result * x if bit == "1" else result * result
    return 1 / result if power < 0 else result


def _erf_inv(_: Any, x: jax.Array) -> jax.Array:
    _float_format(x)
    w = -jnp.log1p(-x * x)
    centre = _polynomial(w - 2.5, _ERF_INV_CENTRE)
    factor = jnp.where(w < 5, centre, _polynomial(jnp.sqrt(w) - 3, _ERF_INV_TAIL))
    if x.dtype == np.float32:
        return x * jnp.where(jnp.abs(x) == 1, np.inf, factor)
    # Two steps of Halley's method give float64 its digits. Beyond the fits, an asymptote starts it.
    size = jnp.abs(x)
    root = jnp.where(w < 15, size * factor, jnp.sqrt(w - jnp.log(np.pi / 4 * (w - 1)) / 2))
    for _ in range(2):
        error = jnp.where(size < 0.5, lax.erf(root) - size, (1 - size) - lax.erfc(root))
        step = error * (np.pi**0.5 / 2) * jnp.exp(root * root)
        root -= step / (1 + root * step)
    return jnp.sign(x) * jnp.where(size == 1, np.inf, root)


REWRITES: dict[str, Any] = {
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "erf_inv": _erf_inv,
    "integer_pow": _integer_pow,
    "pow": lambda _, x, y: lax.pow(x, y.astype(x.dtype)),
    "add_any": lambda _, x, y: x + y,
    "square": lambda _, x: x * x,
    "rsqrt": lambda _, x: 1 / jnp.sqrt(x),
    "logistic": lambda _, x: 1 / (1 + jnp.exp(-x)),
    "is_finite": lambda _, x: jnp.abs(x) < np.inf,
    "sign": lambda _, x: jnp.where(x > 0, 1, jnp.where(x < 0, -jnp.ones_like(x), x)),
    "clamp": lambda _, low, x, high: jnp.minimum(jnp.maximum(x, low), high),
}
