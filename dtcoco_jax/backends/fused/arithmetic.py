"""Elementwise operations as LLVM instructions, with XLA's results for NaN, overflow and x / 0."""

import numpy as np

from .code import BOOL, Code, Entry, Unsupported, constant

_BINARY = {
    "add": ("fadd contract", "add"),
    "sub": ("fsub contract", "sub"),
    "mul": ("fmul contract", "mul"),
    "div": ("fdiv contract", None),
    "and": (None, "and"),
    "or": (None, "or"),
    "xor": (None, "xor"),
}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
# For a GPU, LLVM 15 aborts on `roundeven`.
_INTRINSICS |= {"round": "round", "round_to_even": "nearbyint"}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_TRIGONOMETRIC = [
    a + name + h for a in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")
]
_OTHERS = ("atan2", "erf", "erfc", "pow", "expm1", "exp2", "cbrt", "nextafter", "lgamma")
_LIBRARY = {name: name for name in (*_TRIGONOMETRIC, *_OTHERS)} | {"rem": "fmod"}
ELEMENTWISE = frozenset(
    (*_BINARY, *_COMPARISONS, *_INTRINSICS, *_SHIFTS, *_LIBRARY),
) | {"neg", "not", "max", "min", "clz", "select_n", "convert_element_type", "bitcast_convert_type"}


def apply(code: Code, name: str, *operands: Entry, to: np.dtype | None = None) -> Entry:
    varies = any(operand.varies for operand in operands)
    first, *others = operands = tuple(code.spread(operand, varies) for operand in operands)
    dtype, is_float = first.dtype, first.dtype.kind == "f"
    listed = ", ".join([code.typed(first), *(other.name for other in others)])

    def then(name: str, *more: Entry | int) -> Entry:
        entries = (each if isinstance(each, Entry) else constant(each, dtype) for each in more)
        return apply(code, name, *entries)

    if name == "select_n":
        return _select(code, first, others)
    if name in ("convert_element_type", "bitcast_convert_type"):
        assert to is not None
        return _convert(code, first, to, name.startswith("bitcast"))
    if any(other.dtype != dtype for other in others) or to not in (None, dtype, BOOL):
        raise Unsupported(f"{name} on mixed types")
    if name in _COMPARISONS:
        sign = "" if name in ("eq", "ne") else "s" if dtype.kind == "i" else "u"
        test = f"fcmp {'u' if name == 'ne' else 'o'}{name}" if is_float else f"icmp {sign}{name}"
        return code.emit(f"{test} {listed}", BOOL, varies)
    if name in ("max", "min"):
        keep = then("gt" if name == "max" else "lt", *operands)
        chosen = then("select_n", keep, others[0], first)
        return then("select_n", then("ne", first, first), chosen, first) if is_float else chosen
    if dtype == BOOL and name not in ("and", "or", "xor", "not"):
        raise Unsupported(f"{name} on {dtype}")
    if name in _BINARY and (instruction := _BINARY[name][not is_float]):
        return code.emit(f"{instruction} {listed}", dtype, varies)
    if is_float:
        if name == "neg":
            return code.emit(f"fneg {listed}", dtype, varies)
        if name in _INTRINSICS:
            return code.call(
                f"llvm.{_INTRINSICS[name]}.{_suffix(code, first)}", dtype, varies, first
            )
        if name in _LIBRARY:
            function = _LIBRARY[name] + "f" * (dtype.itemsize == 4)
            if not varies:
                return code.call(function, dtype, False, *operands)
            return code.each_lane(
                lambda _, *each: code.call(function, dtype, False, *each), *operands
            )
    elif name in ("neg", "not"):
        return then("sub", 0, first) if name == "neg" else then("xor", first, -1)
    elif name == "abs" and dtype.kind == "i":
        return then("max", first, then("neg", first))
    elif name == "clz":
        return code.call(
            f"llvm.ctlz.{_suffix(code, first)}", dtype, varies, first, constant(0, BOOL)
        )
    elif name in _SHIFTS:
        within = then("eq", then("and", others[0], -8 * dtype.itemsize), 0)
        if name.endswith("arithmetic"):
            count = then("select_n", within, 8 * dtype.itemsize - 1, others[0])
            return code.emit(f"ashr {code.typed(first)}, {count.name}", dtype, varies)
        return then("select_n", within, 0, code.emit(f"{_SHIFTS[name]} {listed}", dtype, varies))
    elif name in ("div", "rem"):
        # A processor traps on these two divisors.
        by_zero, signed = then("eq", others[0], 0), dtype.kind == "i"
        negates = then("eq", others[0], -1) if signed else constant(0, BOOL)
        safe = then("select_n", then("or", by_zero, negates), others[0], 1)
        result = code.emit(f"{'us'[signed]}{name} {code.typed(first)}, {safe.name}", dtype, varies)
        if name == "rem":
            return then("select_n", by_zero, result, first)
        return then("select_n", by_zero, then("select_n", negates, result, then("neg", first)), -1)
    raise Unsupported(f"{name} on {dtype}")


def accumulate(code: Code, name: str, total: Entry, term: Entry) -> Entry:
    """A step of a reduction, which unlike other sums may be regrouped."""
    if name != "add" or total.dtype.kind != "f":
        return apply(code, name, total, term)
    operands = f"{code.typed(total)}, {code.spread(term, total.varies).name}"
    return code.emit(f"fadd reassoc nsz contract {operands}", total.dtype, total.varies)


def any_lane(code: Code, flags: Entry) -> Entry:
    if not flags.varies:
        return flags
    return code.call(f"llvm.vector.reduce.or.v{code.lanes}i1", BOOL, False, flags)


def _suffix(code: Code, entry: Entry) -> str:
    kind = "f" if entry.dtype.kind == "f" else "i"
    return f"v{code.lanes}" * entry.varies + f"{kind}{8 * entry.dtype.itemsize}"


def _select(code: Code, which: Entry, cases: list[Entry]) -> Entry:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        test = (
            which
            if which.dtype == BOOL
            else apply(code, "ge", which, constant(number, which.dtype))
        )
        parts = ", ".join(map(code.typed, (test, case, chosen)))
        chosen = code.emit(f"select {parts}", case.dtype, case.varies)
    return chosen


def _convert(code: Code, entry: Entry, to: np.dtype, bits: bool) -> Entry:
    old, target = entry.dtype, Entry("", to, entry.varies)
    if bits and (old.itemsize != to.itemsize or BOOL in (old, to)):
        raise Unsupported("a bitcast to another width")
    if code.type(old, False) == code.type(to, False):
        return entry._replace(dtype=to)
    if bits:
        how = "bitcast"
    elif to == BOOL:
        return apply(code, "ne", entry, constant(0, old))
    elif old.kind == "f" and to.kind != "f":
        types = f"{_suffix(code, target)}.{_suffix(code, entry)}"
        return code.call(f"llvm.fpto{'us'[to.kind == 'i']}i.sat.{types}", to, entry.varies, entry)
    elif old.kind == "f":
        how = "fpext" if to.itemsize > old.itemsize else "fptrunc"
    elif to.kind == "f":
        how = "sitofp" if old.kind == "i" else "uitofp"
    else:
        how = "trunc" if to.itemsize < old.itemsize else "sext" if old.kind == "i" else "zext"
    return code.emit(
        f"{how} {code.typed(entry)} to {code.type(to, entry.varies)}", to, entry.varies
    )
