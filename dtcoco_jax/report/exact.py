"""The report on a map of exact worst cases."""

from functools import partial
from pathlib import Path

import pandas as pd

from .. import figures
from ..display import number, printable
from ..results import library_versions
from .content import Panel, Section, Table
from .document import provenance, write_document


def exact_section(table: pd.DataFrame) -> Section:
    rows = []
    for delay, own in table.groupby("delay"):
        solved = own.dropna(subset="value")
        picks = {
            "least worst case": solved.nsmallest(1, "value"),
            "the paper's rule": solved[solved["is_rule"]],
            "least bound": solved.dropna(subset="bound").nsmallest(1, "bound"),
        }
        for name, pick in ({"as given": solved} if len(own) == 1 else picks).items():
            for cell in pick.to_dict("records"):
                numbers = (number(cell[key]) for key in ("alpha", "eta", "value", "bound"))
                rows.append([number(delay), name, *numbers, number(cell["ratio"], 3)])
    first, failed = table.iloc[0], table[table["note"] != ""]
    text = [
        f"The largest static regret at T = {first['horizon']}, with no constraint, over all convex "
        f"losses with gradients up to {number(first['D'])} on all convex sets of diameter "
        f"{number(first['R'])}. The bound is Theorem 5."
    ]
    text += [
        f"{len(failed)} of {len(table)} cells are empty. {printable(n)}" for n in failed["note"][:1]
    ]
    headers = ["delay", "step sizes", "α", "η", "exact", "bound", "exact / bound"]
    return Section("Exact worst cases", text, [Table(headers, rows)], warning=not failed.empty)


def write_exact_report(table: pd.DataFrame, folder: Path) -> Path:
    panels = [
        Panel(
            f"exact {quantity} delay {delay}",
            f"{caption}, delay {delay}.",
            partial(figures.plot_exact_map, table, delay=delay, quantity=quantity),
        )
        for delay in dict.fromkeys(table.dropna(subset="value")["delay"])
        for quantity, caption in (("ratio", "Exact / bound"), ("value", "The exact worst case"))
    ]
    sections = [exact_section(table)._replace(panels=panels), *provenance("", library_versions())]
    return write_document("Exact worst cases", sections, folder, figure_files=True)
