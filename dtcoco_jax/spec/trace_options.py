"""The keys of a spec's [scenario] table that say how to read a trace."""

from collections.abc import Mapping

_FILLS = ("zero", "previous", "interpolate")

# Each keyword of `read_trace`, with its choices or its type.
TRACE_OPTIONS: dict[str, tuple[str, ...] | type] = {
    "columns": list,
    "time_column": str,
    "bin": str,
    "blanks": (*_FILLS, "skip"),
    "negatives": (*_FILLS, "keep"),
    "gaps": (*_FILLS, "skip"),
    "repeats": ("sum", "mean", "first", "last", "keep"),
    "reversals": ("sort",),
    "header": ("first_row", "none"),
    "delimiter": (",", ";", "|", "tab", "space", "none"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "time_unit": ("ns", "us", "ms", "s", "min", "h", "d"),
    "encoding": str,
}
DELAY_OPTIONS = {
    key: kind for key, kind in TRACE_OPTIONS.items() if key not in ("columns", "bin")
} | {
    "blanks": ("lost", *_FILLS, "skip"),
    "negatives": ("lost", *_FILLS),
    "gaps": ("lost", *_FILLS, "skip"),
}
"""Those of a [delay_model], which names its one `column`."""


def offer(option: str, options: Mapping[str, object] = TRACE_OPTIONS) -> str:
    """An option and its choices as a message spells them: `decimal = "." or ","`."""
    choices = options[option]
    assert isinstance(choices, tuple)
    *others, last = (f'"{choice}"' for choice in choices)
    return f"{option} = {', '.join(others)} or {last}" if others else f"{option} = {last}"
