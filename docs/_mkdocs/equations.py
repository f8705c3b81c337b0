"""Equations become MathML while the site is built, so that a reader's browser fetches nothing."""

import html
import re

from latex2mathml.converter import convert

TEX = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
VERBATIM = re.compile(r"(<pre.*?</pre>|<code.*?</code>|<math.*?</math>|<[^>]*>)", re.DOTALL)
# A symbol is Greek, a bracket, or a Latin letter that stands alone, unlike the t in start_time.
SUBSCRIPT = re.compile(r"((?:[Α-ω)]|(?<![A-Za-z_])[A-Za-zℓ])[*†]?)_([A-Za-zΑ-ωℓ]+)")
SUPERSCRIPT = re.compile(r"\^(?:\(([^()]*)\)|(\w+(?:\.\d+)?|∞))")


def on_page_markdown(markdown: str, **_: object) -> str:
    """Git hosts take a fenced `math` block, and the Markdown extension takes $$."""
    return re.sub(r"^```math\n(.*?)\n```", r"$$\n\1\n$$", markdown, flags=re.DOTALL | re.MULTILINE)


def on_page_content(content: str, **_: object) -> str:
    parts = VERBATIM.split(TEX.sub(mathml, content))
    parts[::2] = map(with_scripts, parts[::2])
    return "".join(parts)


def mathml(tex: re.Match[str]) -> str:
    source = html.unescape(tex[2]).strip()
    result = convert(source, display="inline" if tex[1] == "span" else "block")
    if "\\" in result:
        raise ValueError(f"this TeX has a command that cannot be converted: {source}")
    # As in TeX, brackets, bars and slashes take no space and grow only if they are asked to.
    tight = r'<mo stretchy="false" lspace="0" rspace="0">\1'
    result = re.sub(r'<mo(?: stretchy="false")?>(&#x000(?:28|29|2F|7C);)', tight, result)
    return result if tex[1] == "span" else f'<div class="equation">{result}</div>'


def with_scripts(text: str) -> str:
    """Prose and docstrings write symbols as G_BA and N^1.1, which also read well as plain text."""
    text = SUBSCRIPT.sub(r"\1<sub>\2</sub>", text)
    return SUPERSCRIPT.sub(lambda power: f"<sup>{power[1] or power[2]}</sup>", text)
