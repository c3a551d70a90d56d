"""A hook for MkDocs: it turns `math` blocks into MathML, which a browser draws with no script."""

import re

from latex2mathml.converter import convert

BLOCK = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)


def on_page_markdown(markdown: str, **_: object) -> str:
    def drawn(match: re.Match[str]) -> str:
        return f'<div style="font-size: 1.15em">{convert(match[1], display="block")}</div>'

    return BLOCK.sub(drawn, markdown)
