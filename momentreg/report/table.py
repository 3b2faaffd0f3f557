"""What the user gets for a table: its formats, and a file in any of them."""

from __future__ import annotations

import html
import os

from momentreg.errors import OptionError
from momentreg.report.files.atomic import file_path, write_atomically
from momentreg.report.files.word import as_docx
from momentreg.report.grid import Grid
from momentreg.report.latex import as_latex
from momentreg.report.options.keywords import checking_keywords


class Summary:
    """A table that prints as text, and shows as HTML in a notebook."""

    _centred = False

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @checking_keywords
    def as_text(self) -> str:
        """The table as plain text."""
        return self._grid.as_text(fit_width=not self._centred)

    @checking_keywords
    def as_latex(self) -> str:
        """The table as LaTeX, which needs the booktabs package."""
        return as_latex(self._grid, "c" if self._centred else "r")

    @checking_keywords
    def as_html(self) -> str:
        """The table as HTML."""
        return self._grid.as_html("center" if self._centred else "right")

    @checking_keywords
    def as_markdown(self) -> str:
        """The table as Markdown."""
        return self._grid.as_markdown()

    @checking_keywords
    def as_csv(self) -> str:
        """The table's cells as CSV. Its caption, facts and notes follow them, a row each."""
        return self._grid.as_csv()

    @checking_keywords
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file, which replaces any earlier one whole.

        Parameters
        ----------
        path : str or path
            Its extension sets the format: ``.tex``, ``.html``, ``.md``, ``.csv``, ``.txt``, or
            with the ``tables`` extra ``.docx``.
        """
        target = file_path(path)
        formats = {
            ".tex": lambda: self.as_latex().encode(),
            ".html": lambda: self._page().encode(),
            ".md": lambda: self.as_markdown().encode(),
            # Without the mark, Excel does not read UTF-8.
            ".csv": lambda: self.as_csv().encode("utf-8-sig"),
            ".txt": lambda: f"{self.as_text()}\n".encode(),
            ".docx": lambda: as_docx(self._grid),
        }
        if target.suffix.lower() not in formats:
            raise OptionError(
                f"The extension of {target.name!r} names no format. Use {', '.join(formats)}."
            )
        write_atomically(target, formats[target.suffix.lower()]())

    def _page(self) -> str:
        title = html.escape(self._grid.caption or self._grid.title or "Table")
        return (
            f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>{title}</title>\n{self.as_html()}\n'
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
