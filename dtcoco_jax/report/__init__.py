"""Tables for the terminal, self-contained HTML pages, and CSV."""
