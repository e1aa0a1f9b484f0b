"""Tables for the terminal, self-contained HTML pages, and CSV."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .comparison import comparison_of, export_comparison
    from .content import Panel, Section, Table
    from .document import Pictures, provenance, write_document
    from .export import export_csv
    from .findings import step_size_text
    from .page import write_report
    from .terminal import print_section, print_summary
    from .tuning import print_tuning, write_tuning_report
    from .worst_case import exact_section, write_exact_report, write_worst_case_report
else:
    __getattr__, __all__ = exports(__name__, __file__)
