"""Markdown tables, and their places in the manual."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table, with floats to three decimals."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| "
        + " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in line)
        + " |"
        for line in lines
    )


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def publish(name: str, text: str) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` in docs/."""
    block = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        content = page.read_text(encoding="utf-8")
        content, found = block.subn(lambda m: f"{m[1]}{text}\n{m[2]}", content)
        if found:
            page.write_text(content, encoding="utf-8")
            return
    raise LookupError(f"No page in {DOCS} has the marker <!-- {name} -->.")
