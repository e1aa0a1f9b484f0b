"""The operations that the fused loop takes, and every parameter of theirs that it has read.

An operation or a parameter that is not listed here is refused, so that a later JAX cannot change
a meaning unnoticed. The lists follow the lowering rules of JAX 0.10 to 0.12.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

_SCATTERS = "scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max"
_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
_LISTED = {
    "add add_any sub mul div rem pow atan2 max min neg abs sign square floor ceil clamp": "",
    "eq ne lt le gt ge lt_to le_to is_finite select_n and or xor not clz": "",
    "shift_left shift_right_logical shift_right_arithmetic": "",
    "exp exp2 expm1 log log1p logistic sqrt rsqrt cbrt erf erfc erf_inv nextafter": "",
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh lgamma": "",
    "copy stop_gradient optimization_barrier dynamic_update_slice lu cholesky": "",
    "random_unwrap random_fold_in threefry2x32": "",
    "random_wrap random_seed": "impl",
    "random_bits": "bit_width shape num_streams",
    "random_split iota_2x32_shape": "shape",
    "round": "rounding_method",
    "integer_pow": "y",
    "convert_element_type bitcast_convert_type": "new_dtype weak_type",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "empty iota": "shape dtype dimension",
    "reshape": "new_sizes dimensions",
    "rev squeeze": "dimensions",
    "transpose": "permutation",
    "slice": "start_indices limit_indices strides",
    "pad": "padding_config",
    "tile": "reps",
    "concatenate": "dimension",
    "split stack unstack": "axis sizes",
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or": "axes",
    "argmax argmin": "axes index_dtype",
    "cumsum cumprod cummax cummin": "axis reverse",
    "sort": "dimension is_stable num_keys",
    "top_k": "k axis is_stable",
    "dynamic_slice": "slice_sizes",
    "gather": f"{_INDEXING} slice_sizes fill_value",
    _SCATTERS: f"{_INDEXING} update_jaxpr update_consts",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "conv_general_dilated": "dimension_numbers precision preferred_element_type window_strides "
    "padding lhs_dilation rhs_dilation feature_group_count batch_group_count",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "custom_linear_solve": "const_lengths jaxprs",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    "cond": "branches branches_platforms",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "jit": "jaxpr name inline keep_unused donated_invars compiler_options_kvs ctx_mesh "
    "in_shardings out_shardings in_layouts out_layouts",
    "call_hi_primitive": "_prim",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
    "remat2": "jaxpr prevent_cse differentiated policy",
}
PARAMETERS = {name: known.split() for names, known in _LISTED.items() for name in names.split()}

_AT_DEFAULT = ("accuracy", "out_dtype", "sharding", "out_sharding")
"""Any operation may have these, as long as they ask for nothing."""
_INDEX_FIELDS = {
    "GatherDimensionNumbers": "offset_dims collapsed_slice_dims start_index_map",
    "ScatterDimensionNumbers": "update_window_dims inserted_window_dims "
    "scatter_dims_to_operand_dims",
}


def _asks_nothing(value: Any) -> bool:
    return value is None or getattr(getattr(value, "mesh", None), "empty", False)


def _is_known_layout(numbers: Any) -> bool:
    """The fields are read by position. The last two are the batching axes."""
    fields = _INDEX_FIELDS.get(type(numbers).__name__)
    return fields is None or list(numbers._fields[:-2]) == fields.split()


_VALUES: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(_AT_DEFAULT, _asks_nothing),
    "mode": lambda mode: mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"),
    "dimension_numbers": _is_known_layout,
    "precision": lambda asked: asked is None or type(asked) is tuple,  # not an algorithm
    "rounding_method": lambda method: int(method) in (0, lax.RoundingMethod.TO_NEAREST_EVEN),
    "index_dtype": lambda dtype: dtype in (np.int32, np.int64),
    "impl": lambda impl: impl.name == "threefry2x32",
    "branches_platforms": lambda platforms: platforms in (None, (("mosaic",), None)),
    "update_consts": lambda constants: not constants,
    **dict.fromkeys(("num_streams", "batch_group_count"), lambda count: count == 1),
}


def refusal(equation: Any) -> str:
    """What the fused loop lacks for this operation, or nothing."""
    name, params = equation.primitive.name, equation.params
    if name not in PARAMETERS:
        return f"the operation {name}"
    for key, value in params.items():
        if key not in (*PARAMETERS[name], *_AT_DEFAULT):
            return f"{name} with the parameter {key}"
        if key in _VALUES and not _VALUES[key](value):
            return f"{name} with this {key}"
    if name == "scatter" and params["update_jaxpr"] is not None:
        return ".at[].apply"
    if name in ("gather", *_SCATTERS.split()) and 0 in equation.invars[0].aval.shape:
        return "an index into an empty array"
    return ""
