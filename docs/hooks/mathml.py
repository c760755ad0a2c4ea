"""A MkDocs hook that typesets equations as MathML, so that the manual needs no script or font."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html: str, **_: Any) -> str:
    def typeset(match: re.Match[str]) -> str:
        if match[1] == "span":
            return convert(html.unescape(match[2]))
        equation = convert(html.unescape(match[2]), display="block")
        return f'<div style="overflow-x: auto; margin-bottom: 1em">{equation}</div>'

    return _EQUATION.sub(typeset, page_html)
