"""Text as LaTeX source that prints it, with no package but the kernel's."""

import re

_SPECIAL = {
    **{each: f"\\{each}" for each in "&%$#_{}"},
    # After a row's closing \\, a bracket or a star would be read as its argument.
    **{each: f"{{{each}}}" for each in "*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\N{SUPERSCRIPT TWO}": r"\textsuperscript{2}",
    "\N{LESS-THAN OR EQUAL TO}": r"\(\leq\)",
}
_NEGATIVE = re.compile(r"(?<![\w.])-\d+\.?\d*")


def escaped(text: str) -> str:
    """Return any text, such as a column's name, on one line."""
    source = " ".join(text.split()).translate(str.maketrans(_SPECIAL))
    source = re.sub("-(?=-)", "-{}", source)  # Two hyphens would make a dash.
    return f"{{}}{source}" if source.startswith("[") else source


def figures(text: str) -> str:
    """As ``escaped``, for a cell of numbers, whose minus signs are no hyphens."""
    source = _NEGATIVE.sub(lambda found: rf"\({found[0]}\)", escaped(text))
    return re.sub(r"\binf\b", r"\\(\\infty\\)", source)
