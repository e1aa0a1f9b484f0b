"""A MkDocs hook that turns formulas into MathML, so that the site needs no script."""

import html
import re

from latex2mathml.converter import convert


def on_page_content(content, **_):
    def formula(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">(.*?)</\1>', formula, content, flags=re.S)
