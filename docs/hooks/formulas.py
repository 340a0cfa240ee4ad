"""An MkDocs hook: formulas become MathML, which browsers draw with no script."""

import html as markup
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_markdown(markdown: str, **_: object) -> str:
    """Code hosts draw a `math` block. Here it needs dollar signs."""
    return re.sub(r"^```math\n(.*?)^```", r"$$\n\1$$", markdown, flags=re.S | re.M)


def on_page_content(html: str, **_: object) -> str:
    def drawn(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        return convert(markup.unescape(match[2]), display=display)

    return _FORMULA.sub(drawn, html)
