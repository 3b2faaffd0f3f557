"""Read and replace the tables of the manual that a script generates."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def find_table(name: str) -> tuple[Path, re.Match[str]]:
    """The page of the manual that shows a table, and the text between the table's markers."""
    pattern = re.compile(rf"<!-- table: {name} -->\n\n(.*?)\n<!-- end -->", re.DOTALL)
    for page in DOCS.glob("*.md"):
        if match := pattern.search(page.read_text(encoding="utf-8")):
            return page, match
    raise LookupError(f"No page of the manual shows the table {name}.")


def write_table(name: str, table: str) -> None:
    page, match = find_table(name)
    text = match.string[: match.start(1)] + table + match.string[match.end(1) :]
    page.write_text(text, encoding="utf-8")
