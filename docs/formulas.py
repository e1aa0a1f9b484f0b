"""A MkDocs hook that turns formulas into MathML, so that the site needs no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError


def on_page_content(content, **_):
    def formula(found):
        drawn = convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")
        if unknown := re.findall(r"\\\w+", drawn):  # it would be printed as it was typed
            raise PluginError(f"latex2mathml does not know {unknown[0]}, in {found[2]}")
        return drawn

    return re.sub(r'<(span|div) class="arithmatex">(.*?)</\1>', formula, content, flags=re.S)
