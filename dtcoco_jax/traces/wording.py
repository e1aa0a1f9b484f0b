"""What the reader advises: only keys that are on offer, and no setting that is already made."""

import json
from typing import NamedTuple

from ..spec import DELAY_OPTIONS, TRACE_OPTIONS, offer

_MOST_LISTED = 12


class Wording(NamedTuple):
    delays: bool = False
    """Whether the file is a [delay_model]'s, which has one `column` and no `bin`."""
    header: str | None = None
    """The setting, as it was given."""

    @property
    def content(self) -> str:
        return "delays" if self.delays else "arrivals"

    @property
    def columns(self) -> str:
        return "`column`" if self.delays else "`columns`"

    @property
    def other_columns(self) -> str:
        return "another `column`" if self.delays else "other `columns`"

    @property
    def as_data(self) -> str:
        return "name it as the `column`" if self.delays else "list it in `columns`"

    def keeping(self, names: list[str]) -> str:
        """How to read these columns in place of a doubtful one."""
        if self.delays:
            return f'choose another with column = "{names[0]}"'
        listed = [json.dumps(name, ensure_ascii=False) for name in names[:_MOST_LISTED]]
        listed += ["…"] if names[_MOST_LISTED:] else []
        return f"leave it out with columns = [{', '.join(listed)}]"

    def offer(self, option: str) -> str:
        kinds = DELAY_OPTIONS if self.delays else TRACE_OPTIONS
        choices = kinds[option]
        assert isinstance(choices, tuple)
        if "lost" not in choices:
            return offer(option)
        others = offer(option, {option: tuple(each for each in choices if each != "lost")})
        return f'{option} = "lost" for feedback that never arrived, or else {others}'

    def about_bin(self, advice: str) -> str:
        return "" if self.delays else advice

    def about_header(self, condition: str, value: str) -> str:
        return "" if self.header == value else f' {condition}, set header = "{value}".'
