"""What ``wald_test_terms`` returns. It has its own module, as statsmodels is slow to import."""

from __future__ import annotations

from statsmodels.stats.contrast import WaldTestResults

from momentreg.calls import wrap_prose

_LINE_WIDTH = 80


class TermTests(WaldTestResults):
    """statsmodels' table of Wald tests. Its ``notes``, by the label of a row, print below it."""

    notes: dict[str, str]

    def __str__(self) -> str:
        lines = [super().__str__()]
        for label, note in self.notes.items():
            lines += wrap_prose(f"{label}: {note}", _LINE_WIDTH, indent="  ")
        return "\n".join(lines)
