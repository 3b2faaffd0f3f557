"""A record as versioned JSON. docs/saving.md describes the format.

Files of every earlier version must open. To change a field, raise ``VERSION`` and convert the
older document in ``read_record``.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from momentreg.errors import DataError
from momentreg.inference.outcomes import HypothesisTest
from momentreg.report.files.atomic import write_atomically
from momentreg.report.record import Record, WaldRules

FORMAT, VERSION = "momentreg-result", 1
Reader = Callable[[Any], Any]


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are written as text."""
    if isinstance(value, HypothesisTest):
        return {name: _plain(getattr(value, name)) for name in _TEST}
    if is_dataclass(value) and not isinstance(value, type):
        return _plain(asdict(value))
    if isinstance(value, dict):
        return {name: _plain(own) for name, own in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(own) for own in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _exactly(*kinds: type) -> Reader:
    def read(value: Any) -> Any:
        if type(value) not in kinds:
            raise ValueError
        return value

    return read


_text, _whole, _flag, _list = map(_exactly, (str, int, bool, list))


def _number(value: Any) -> Any:
    return float(value) if value in ("nan", "inf", "-inf") else _exactly(int, float)(value)


def _optional(read: Reader) -> Reader:
    return lambda value: None if value is None else read(value)


def _many(read: Reader) -> Reader:
    return lambda values: tuple(map(read, _list(values)))


def _pairs(read: Reader) -> Reader:
    def pair(values: Any) -> tuple[str, Any]:
        name, value = _list(values)
        return _text(name), read(value)

    return _many(pair)


def _vector(values: Any) -> Any:
    return np.array(_many(_number)(values), dtype=float)


def _square(rows: Any) -> Any:
    """A square matrix. That of a fit with only absorbed effects has no rows."""
    return np.array(_many(_vector)(rows)).reshape(len(rows), len(rows))


def _object(kind: Any, readers: dict[str, Reader]) -> Reader:
    return lambda given: kind(**{name: read(given[name]) for name, read in readers.items()})


_TEST: dict[str, Reader] = {
    **dict.fromkeys(("name", "null", "distribution", "note"), _text),
    **dict.fromkeys(("statistic", "pvalue", "df"), _number),
    "df_denom": _optional(_number),
}
_test = _object(HypothesisTest, _TEST)
_RECORD: dict[str, Reader] = {
    "names": _many(_text),
    "params": _vector,
    "covariance": _square,
    "df_denom": lambda df: _vector(df) if isinstance(df, list) else _optional(_number)(df),
    "wald": _object(WaldRules, {"rank": _whole, "units": _text, "hotelling": _flag}),
    **dict.fromkeys(("nobs", "df_resid"), _optional(_whole)),
    "converged": _flag,
    **dict.fromkeys(("method", "estimator", "cov_type", "cov_label", "response"), _text),
    **dict.fromkeys(("equations", "absorbed"), _many(_text)),
    "weighted": _optional(_flag),
    **dict.fromkeys(("clusters", "counts"), _pairs(_whole)),
    **dict.fromkeys(("rsquared", "rsquared_adj", "rsquared_within"), _optional(_number)),
    **dict.fromkeys(("overidentification", "first_stage"), _optional(_test)),
    "tests": _pairs(_test),
    "moments": _pairs(_many(_number)),
    "facts": _pairs(_text),
    **dict.fromkeys(("folded", "notes", "cautions"), _many(_text)),
}


def write_record(record: Record, path: Path) -> None:
    """A line for each field, so that whoever releases the file can read it."""
    document = {"format": FORMAT, "version": VERSION}
    document |= {name: _plain(getattr(record, name)) for name in _RECORD}
    lines = (f' "{name}": {json.dumps(own, allow_nan=False)}' for name, own in document.items())
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _document(path: Path) -> dict[str, Any]:
    content, foreign = path.read_bytes(), f"{path} is not a result that momentreg's save() wrote."
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        opening = f'{{"format":"{FORMAT}"'.encode()
        start = b"".join(content[:200].split()).removeprefix(b"\xef\xbb\xbf")
        if start.startswith(opening) or opening.startswith(start):
            raise DataError(
                f"{path} is truncated or damaged ({error}). Copy it again, or save the fit again."
            ) from None
        raise DataError(f"{foreign} It is not JSON; a pickle opens with pickle.load.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f'{foreign} It lacks "format": "{FORMAT}".')
    return document


def read_record(path: Path) -> Record:
    document, found = _document(path), {}
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise _damaged(path, "version")
    if version > VERSION:
        raise DataError(
            f"{path} has version {version} of the format, which is newer than this momentreg "
            f"reads ({VERSION}). Upgrade momentreg."
        )
    for name, read in _RECORD.items():
        try:
            found[name] = read(document[name])
        except (KeyError, TypeError, ValueError, OverflowError):
            raise _damaged(path, name) from None
    record = Record(**found)
    size, variances = len(record.names), np.ravel(record.covariance)[:: len(record.names) + 1]
    sound = {
        "names": len(set(record.names)) == size and bool(size or record.absorbed),
        "params": record.params.shape == (size,),
        "covariance": record.covariance.shape == (size, size)
        and np.array_equal(record.covariance, record.covariance.T, equal_nan=True)
        and not (variances < 0).any(),
        "df_denom": np.shape(found["df_denom"]) in ((), (size,)),
        "moments": all(len(row) == 6 for _, row in record.moments),
    }
    for name in (name for name, holds in sound.items() if not holds):
        raise _damaged(path, name)
    return record


def _damaged(path: Path, name: str) -> DataError:
    return DataError(f"{path} is damaged: {name!r} is missing or malformed. Save the fit again.")
