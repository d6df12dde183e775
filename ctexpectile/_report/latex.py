"""Text and tables as LaTeX source, with no package but booktabs."""

import re
import unicodedata
from string import ascii_lowercase

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
    "sigma tau upsilon phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
# Signs that pdfLaTeX has only in mathematics.
_SIGNS = {
    "\N{LESS-THAN OR EQUAL TO}": r"\leq",
    "\N{GREATER-THAN OR EQUAL TO}": r"\geq",
    "\N{NOT EQUAL TO}": r"\neq",
    "\N{ALMOST EQUAL TO}": r"\approx",
    "\N{MINUS SIGN}": "-",
    "\N{INFINITY}": r"\infty",
    "\N{SQUARE ROOT}": r"\surd",
    "\N{INCREMENT}": r"\Delta",
    "\N{PRIME}": "'",
}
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
    **{sign: rf"\({source}\)" for sign, source in _SIGNS.items()},
}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_NEGATIVE = re.compile(r"(?<![\w.])-\d+\.?\d*")
# About so many characters of a table, with two between columns, span the 345 points of
# the article class's text, which is among the narrowest in use.
_SIZES = {"": 72, r"\small": 80, r"\footnotesize": 88}
PAGE_WIDTH = max(_SIZES.values())


def _greek(name: str) -> str:
    case = "CAPITAL" if name.istitle() else "SMALL"
    letter = name.upper().replace("LAMBDA", "LAMDA")  # as Unicode spells it
    return unicodedata.lookup(f"GREEK {case} LETTER {letter}")


_SPECIAL |= {_greek(name): rf"\(\{name}\)" for name in _GREEK.split()}


def _character(character: str) -> str:
    """Return one character's source. An unknown one is left to the TeX engine."""
    kind = unicodedata.decomposition(character).partition(" ")[0]
    if kind in _SCRIPTS:
        plain = "".join(map(_character, unicodedata.normalize("NFKC", character)))
        return f"{_SCRIPTS[kind]}{{{plain}}}"
    return _SPECIAL.get(character, character)


def escaped(text: str) -> str:
    """Return any text, such as a column's name, on one line."""
    composed = unicodedata.normalize("NFC", " ".join(text.split()))
    source = "".join(map(_character, composed))
    source = re.sub("-(?=-)", "-{}", source)  # Two hyphens would make a dash.
    return f"{{}}{source}" if source.startswith("[") else source


def figures(text: str) -> str:
    """As ``escaped``, for a cell of numbers, whose minus signs are no hyphens."""
    source = _NEGATIVE.sub(lambda found: rf"\({found[0]}\)", escaped(text))
    return re.sub(r"\binf\b", r"\\(\\infty\\)", source)


def _mark(index: int) -> str:
    """Return a note's mark: a to z, and then aa, bb and so on."""
    repeats, letter = divmod(index, len(ascii_lowercase))
    return rf"\,\textsuperscript{{{ascii_lowercase[letter] * (repeats + 1)}}}"


def type_size(width: int) -> str:
    """Return the command for type in which so many characters fit, or the smallest."""
    *_, smallest = _SIZES
    return next((size for size, most in _SIZES.items() if width <= most), smallest)


def tabular(lines: list[list[str]], remarks: list[str], size: str) -> str:
    """Return a table from its header and rows, whose remarks become notes below it."""
    header, *rows = lines
    notes = dict.fromkeys(filter(None, remarks))
    marks = {note: _mark(index) for index, note in enumerate(notes)}
    body = [
        [escaped(name) + marks.get(remark, ""), *map(figures, cells)]
        for (name, *cells), remark in zip(rows, remarks, strict=True)
    ]
    below = [
        [rf"\multicolumn{{{len(header)}}}{{@{{}}l}}{{{mark} {figures(note)}}}"]
        for note, mark in marks.items()
    ]

    def ended(lines: list[list[str]]) -> list[str]:
        return [" & ".join(line) + r" \\" for line in lines]

    return "\n".join(
        [
            rf"\noindent{{{size}\setlength{{\tabcolsep}}{{4pt}}%",
            rf"\begin{{tabular}}{{@{{}}l{'r' * (len(header) - 1)}@{{}}}}",
            r"\toprule",
            *ended([list(map(escaped, header))]),
            r"\midrule",
            *ended(body),
            r"\bottomrule",
            *ended(below),
            r"\end{tabular}}",
        ]
    )
