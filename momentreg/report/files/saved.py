"""Saves the ``Record`` of a fit as JSON, and loads it again. docs/saving.md describes the format.

The file is one JSON object: a format name, a version, and then a key for each field of the record.
``_RECORD_FIELDS``, at the end of this module, lists those keys in the order in which they are
written. It gives each a *reader*: a function that checks a value from JSON and converts it to the
field's type. A reader raises an error on anything else, so that a damaged file is refused on
loading and does not give wrong numbers later.

Files of every earlier version must open. To change a field, raise ``VERSION`` and convert the
older document in ``read_record``.
"""

from __future__ import annotations

import codecs
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from momentreg.errors import DataError
from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import Array
from momentreg.report.files.atomic import write_atomically
from momentreg.report.record import Record, WaldRules

FORMAT = "momentreg-result"
VERSION = 1

Reader = Callable[[Any], Any]

# JSON has no NaN or infinity, so they are written as these texts.
_NOT_FINITE = ("nan", "inf", "-inf")
# How much of a file that does not parse is searched for the format's name.
_OPENING_BYTES = 200
# Record.moments has, for each moment: data, model, gap, standard error, ratio and p-value.
_NUMBERS_PER_MOMENT = 6


def write_record(record: Record, path: Path) -> None:
    """Save a record. Each field gets its own line, so that a person can review the file."""
    document = {"format": FORMAT, "version": VERSION, **_json_object(record, _RECORD_FIELDS)}
    lines = [f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    write_atomically(path, text.encode())


def _json_object(instance: Any, fields: dict[str, Reader]) -> dict[str, Any]:
    """These fields of a dataclass, by name, in a form that JSON can hold."""
    return {name: _json_value(getattr(instance, name)) for name in fields}


def _json_value(value: Any) -> Any:
    """A field's value, made only of dicts, lists, texts, finite numbers, booleans and None."""
    if isinstance(value, HypothesisTest):
        return _json_object(value, _TEST_FIELDS)
    if isinstance(value, WaldRules):
        return _json_object(value, _WALD_FIELDS)
    if isinstance(value, np.ndarray | np.generic):
        # A covariance can be large, so its entries are visited only if some need to be replaced.
        return value.tolist() if np.isfinite(value).all() else _json_value(value.tolist())
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def read_record(path: Path) -> Record:
    """Load a saved record. A damaged, foreign or newer file raises ``DataError``."""
    document = _read_document(path)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise _damage_error(path, "version")
    if version > VERSION:
        raise DataError(
            f"{path} has version {version} of the format, which is newer than this momentreg "
            f"reads ({VERSION}). Upgrade momentreg."
        )
    fields = {}
    for name, read in _RECORD_FIELDS.items():
        try:
            fields[name] = read(document[name])
        except (KeyError, TypeError, ValueError, OverflowError):
            raise _damage_error(path, name) from None
    record = Record(**fields)
    impossible = _impossible_field(record)
    if impossible is not None:
        raise _damage_error(path, impossible)
    return record


def _read_document(path: Path) -> dict[str, Any]:
    """The file's JSON object, if it says that it has this format."""
    content = path.read_bytes()
    not_ours = f"{path} is not a result that momentreg's save() wrote."
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if _starts_like_a_record(content):
            raise DataError(
                f"{path} is truncated or damaged ({error}). Copy it again, or save the fit again."
            ) from None
        raise DataError(
            f"{not_ours} It is not JSON. If it is a pickle, open it with pickle.load."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f'{not_ours} It lacks "format": "{FORMAT}".')
    return document


def _starts_like_a_record(content: bytes) -> bool:
    """Whether a file opens with the format's name, or is cut off before the end of that name."""
    expected = f'{{"format":"{FORMAT}"'.encode()
    without_spaces = b"".join(content[:_OPENING_BYTES].split())
    opening = without_spaces.removeprefix(codecs.BOM_UTF8)
    return opening.startswith(expected) or expected.startswith(opening)


def _impossible_field(record: Record) -> str | None:
    """The first field that has the right type but a value that no fit gives; None if all can be."""
    n_params = len(record.names)
    has_repeats = len(set(record.names)) < n_params
    # Only a fit with absorbed effects can be without parameters.
    if has_repeats or (n_params == 0 and not record.absorbed):
        return "names"
    if record.params.shape != (n_params,):
        return "params"
    covariance = record.covariance
    if (
        covariance.shape != (n_params, n_params)
        or not np.array_equal(covariance, covariance.T, equal_nan=True)
        or (covariance.diagonal() < 0).any()
    ):
        return "covariance"
    if isinstance(record.df_denom, np.ndarray) and record.df_denom.shape != (n_params,):
        return "df_denom"
    if any(len(numbers) != _NUMBERS_PER_MOMENT for _, numbers in record.moments):
        return "moments"
    return None


def _damage_error(path: Path, key: str) -> DataError:
    return DataError(f"{path} is damaged: {key!r} is missing or malformed. Save the fit again.")


# Functions that make readers.


def _of_type(*types: type) -> Reader:
    """A reader of values of exactly these types. A boolean does not pass as an ``int``."""

    def read(value: Any) -> Any:
        if type(value) not in types:
            raise ValueError
        return value

    return read


def _or_none(read: Reader) -> Reader:
    """A reader that accepts ``null`` as well as what ``read`` does."""
    return lambda value: None if value is None else read(value)


def _tuple_of(read_item: Reader) -> Reader:
    """A reader of a list, which gives a tuple."""
    return lambda values: tuple(map(read_item, _list(values)))


def _pairs_of(read_value: Reader) -> Reader:
    """A reader of a list of ``[text, value]`` pairs, which gives a tuple of tuples."""

    def read_pair(pair: Any) -> tuple[str, Any]:
        label, value = _list(pair)
        return _text(label), read_value(value)

    return _tuple_of(read_pair)


def _instance_of(cls: type, fields: dict[str, Reader]) -> Reader:
    """A reader of an object with these fields, which gives an instance of the dataclass ``cls``."""
    return lambda given: cls(**{name: read(given[name]) for name, read in fields.items()})


# The readers.

_text = _of_type(str)
_integer = _of_type(int)
_boolean = _of_type(bool)
_list = _of_type(list)
_json_number = _of_type(int, float)


def _number(value: Any) -> float:
    """Read a number, or the text that stands for NaN or an infinity."""
    return float(value) if value in _NOT_FINITE else _json_number(value)


def _vector(values: Any) -> Array:
    """Read a list of numbers as an array."""
    return np.array([_number(value) for value in _list(values)], dtype=float)


def _square_matrix(rows: Any) -> Array:
    """Read a list of rows as a square array. It is 0 x 0 for a fit with only absorbed effects."""
    return np.array([_vector(row) for row in _list(rows)]).reshape(len(rows), len(rows))


def _degrees_of_freedom(value: Any) -> Array | float | None:
    """Read ``null``, one number, or a list with a number for each parameter."""
    if value is None:
        return None
    return _vector(value) if isinstance(value, list) else _number(value)


# The format. The keys are written in the order in which they stand here.

_WALD_FIELDS: dict[str, Reader] = {"rank": _integer, "units": _text, "hotelling": _boolean}
_TEST_FIELDS: dict[str, Reader] = {
    "name": _text,
    "null": _text,
    "distribution": _text,
    "note": _text,
    "statistic": _number,
    "pvalue": _number,
    "df": _number,
    "df_denom": _or_none(_number),
}
_test = _instance_of(HypothesisTest, _TEST_FIELDS)
_RECORD_FIELDS: dict[str, Reader] = {
    "names": _tuple_of(_text),
    "params": _vector,
    "covariance": _square_matrix,
    "df_denom": _degrees_of_freedom,
    "wald": _instance_of(WaldRules, _WALD_FIELDS),
    "nobs": _or_none(_integer),
    "df_resid": _or_none(_integer),
    "converged": _boolean,
    "method": _text,
    "estimator": _text,
    "cov_type": _text,
    "cov_label": _text,
    "response": _text,
    "equations": _tuple_of(_text),
    "absorbed": _tuple_of(_text),
    "weighted": _or_none(_boolean),
    "clusters": _pairs_of(_integer),
    "counts": _pairs_of(_integer),
    "rsquared": _or_none(_number),
    "rsquared_adj": _or_none(_number),
    "rsquared_within": _or_none(_number),
    "overidentification": _or_none(_test),
    "first_stage": _or_none(_test),
    "tests": _pairs_of(_test),
    "moments": _pairs_of(_tuple_of(_number)),
    "facts": _pairs_of(_text),
    "folded": _tuple_of(_text),
    "notes": _tuple_of(_text),
    "cautions": _tuple_of(_text),
}
