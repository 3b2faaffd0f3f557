"""The former home of ``Partialling``, which is now in ``momentreg.models.columns.partialling``."""

from momentreg.models.columns.partialling import Partialling

__all__ = ["Partialling"]
