"""Moment-condition models from formulas: IV, GMM, empirical likelihood and robust inference."""

from momentreg.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    IdentificationError,
    MomentRegError,
    MomentRegWarning,
    NotApplicableError,
    OptionError,
)
from momentreg.model import Model
from momentreg.results.across_fits.averaging import average
from momentreg.results.across_fits.comparison import compare
from momentreg.results.portable.loaded import load
from momentreg.results.results import Results
from momentreg.simulation.run import simulate

__version__ = "0.3.0"

__all__ = [
    "ConvergenceError",
    "DataError",
    "FormulaError",
    "IdentificationError",
    "Model",
    "MomentRegError",
    "MomentRegWarning",
    "NotApplicableError",
    "OptionError",
    "Results",
    "average",
    "compare",
    "load",
    "simulate",
]
