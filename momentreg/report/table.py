"""``Summary``: the object that users get for any table, to print, convert or save.

It wraps a ``Grid``, which holds the table's cells and the text around them as strings, and hands
that to the function for each format. ``@checking_keywords`` answers an unknown keyword, such as an
option of another package's tables, with advice on what to use instead.
"""

from __future__ import annotations

import html
import os

from momentreg.errors import OptionError
from momentreg.report.files.atomic import file_path, write_atomically
from momentreg.report.formats.csv import as_csv
from momentreg.report.formats.html import as_html
from momentreg.report.formats.latex import as_latex
from momentreg.report.formats.markdown import as_markdown
from momentreg.report.formats.word import as_docx
from momentreg.report.grid import Grid
from momentreg.report.options.keywords import checking_keywords


class Summary:
    """A table of results, which prints as text and shows as HTML in a notebook.

    Methods such as ``Results.summary`` return one. Its own methods give the table in other formats,
    and ``save`` writes it to a file.
    """

    # True for a comparison of fits. Its cells are centred in LaTeX and HTML, and its plain text is
    # as wide as its cells need, in place of 80 characters.
    _is_side_by_side = False

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @checking_keywords
    def as_text(self) -> str:
        """The table as plain text.

        Returns
        -------
        str
            What ``print`` shows.
        """
        return self._grid.as_text(fit_width=not self._is_side_by_side)

    @checking_keywords
    def as_latex(self) -> str:
        """The table as LaTeX, which needs the booktabs package.

        Returns
        -------
        str
            A ``tabular``, inside a ``table`` environment if it has a caption or a label.
        """
        return as_latex(self._grid, align="c" if self._is_side_by_side else "r")

    @checking_keywords
    def as_html(self) -> str:
        """The table as HTML.

        Returns
        -------
        str
            One ``<table>`` element, which needs no style sheet.
        """
        return as_html(self._grid, align="center" if self._is_side_by_side else "right")

    @checking_keywords
    def as_markdown(self) -> str:
        """The table as Markdown.

        Returns
        -------
        str
            A pipe table, with its heading above it and its notes below it.
        """
        return as_markdown(self._grid)

    @checking_keywords
    def as_csv(self) -> str:
        """The table as comma-separated values.

        Returns
        -------
        str
            The cells as they are printed. The heading, the labelled lines above the table and the
            notes follow them, on a line each.
        """
        return as_csv(self._grid)

    @checking_keywords
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file. An earlier file is replaced whole, or not at all.

        Parameters
        ----------
        path : str or path
            Its extension sets the format: ``.tex``, ``.html``, ``.md``, ``.csv`` or ``.txt``; or
            ``.docx``, if the ``tables`` extra is installed.
        """
        target = file_path(path)
        renderers = {
            ".tex": lambda: self.as_latex().encode(),
            ".html": lambda: self._html_page().encode(),
            ".md": lambda: self.as_markdown().encode(),
            # Without the byte order mark that this encoding adds, Excel does not read UTF-8.
            ".csv": lambda: self.as_csv().encode("utf-8-sig"),
            ".txt": lambda: f"{self.as_text()}\n".encode(),
            ".docx": lambda: as_docx(self._grid),
        }
        render = renderers.get(target.suffix.lower())
        if render is None:
            raise OptionError(
                f"The extension of {target.name!r} names no format that a table can be saved in. "
                f"Use one of {', '.join(renderers)}."
            )
        write_atomically(target, render())

    def _html_page(self) -> str:
        """The table as a whole HTML document."""
        title = html.escape(self._grid.caption_or_title or "Table")
        return (
            f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>{title}</title>\n{self.as_html()}\n'
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        """What a Jupyter notebook shows."""
        return self.as_html()
