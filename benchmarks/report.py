"""The command line, Markdown tables, and their places in the manual and the results."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"
RESULTS = Path(__file__).parent / "results"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table, with floats to three decimals."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| "
        + " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in line)
        + " |"
        for line in lines
    )


def labelled(cells: Iterable[Iterable[object]], values: Iterable[Any]) -> list[list]:
    """Return rows that begin with each cell of a design, unrounded."""
    return [[*map(str, cell), *row] for cell, row in zip(cells, values, strict=True)]


def publish(name: str, text: str) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` on a page."""
    block = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [*DOCS.glob("*.md"), *RESULTS.glob("*.md")]:
        content = page.read_text(encoding="utf-8")
        content, found = block.subn(lambda m: f"{m[1]}{text}\n{m[2]}", content)
        if found:
            page.write_text(content, encoding="utf-8")
            return
    raise LookupError(f"No page in {DOCS} or {RESULTS} has the marker <!-- {name} -->.")


def run_command(
    description: str,
    parts: Sequence[Callable[[Any], str]],
    setting: Callable[[bool], Any],
) -> None:
    """Run the parts that the command line names, each with ``setting(is_full)``."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("mode", choices=["quick", "full"])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(named)}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(named):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    for name in options.parts or named:
        began = perf_counter()
        text = named[name](setting(options.mode == "full"))
        print(f"## {name} ({perf_counter() - began:.0f} s)\n\n{text}\n", flush=True)
        if options.mode == "full":
            publish(name, text)
