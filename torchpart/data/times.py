"""Putting times in order."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchpart.errors import InputError

_DAYS = (
    *(f"%{one}{mark}%{other}{mark}%{year}" for one, other in ("dm", "md") for mark in "/-" for year in "Yy"),
    *("%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d", "%d%b%Y", "%d-%b-%Y", "%d-%b-%y", "%Y-%b-%d"),
    *(form.replace("b", month) for form in ("%d %b %Y", "%b %d, %Y", "%b %d %Y", "%A, %b %d, %Y") for month in "bB"),
)
_MONTHS = ("%m/%Y", "%m-%Y", "%Y/%m", "%YM%m", "%b %Y", "%B %Y", "%b-%Y", "%Y %b", "%Y-%b")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_SHORT = ("%b", "%B", "%b-%y", "%b-%d", "%y-%m-%d")
"""These say too little to overrule the order of a wide table's columns."""
_FORMATS = ("ISO8601", *(day + clock for day in _DAYS for clock in _CLOCKS), *_MONTHS)


def ranks(times: list[Any], where: str, date_format: str | None = None, counted: bool = False) -> np.ndarray | None:
    """Each time's place, from 0; the same for two spellings of one time. None unless all are numbers or all dates.

    With `counted`, months' names go by the calendar, and names such as `wave 2` and `wave 10` by their numbers.
    """
    texts = pd.Series([str(time) for time in times])
    if date_format is not None:
        return _by_format(texts, where, date_format)
    if texts.str.fullmatch(r"(0?[1-9]|1[0-2])\.(19|20)\d\d").all():
        return _by_format(texts, where, "%m.%Y")
    if texts.str.fullmatch(r"\d{4}\.([1-9]|1[0-2])").all() and texts.str.endswith(".10").any():
        return _by_format(texts, where, "%Y.%m")
    numbers = pd.to_numeric(texts, errors="coerce")
    if np.isfinite(numbers).all():
        return np.unique(numbers, return_inverse=True)[1]
    quarters = texts.str.replace(r"^Q([1-4])\W*(\d{4})$", r"\2Q\1", regex=True).str.extract(r"^(\d{4})\W*Q([1-4])$")
    if quarters.notna().all(axis=None):
        return pd.factorize(quarters[0] + quarters[1], sort=True)[0]
    readings = [_dates(texts, form) for form in _FORMATS + _SHORT * counted if _dates(texts[:1], form).notna().all()]
    spans = [np.ptp(dates.dt.year) for dates in readings if dates.notna().all()]
    if max(spans, default=0) > 90 and not texts.str.contains(r"\d{4}").any():
        raise InputError(f"{where}: dates such as {times[-1]!r} could be in either century. Write their years in full.")
    orders = [pd.factorize(dates, sort=True)[0] for dates in readings if dates.notna().all()]
    if any((order != orders[0]).any() for order in orders):
        raise InputError(
            f"{where}: dates such as {times[-1]!r} can be read in several ways, as with the day first or the month "
            'first, which changes their order. Set data.date_format, such as "%d/%m/%Y", or write them as YYYY-MM-DD.'
        )
    parts = [re.fullmatch(r"(\D*?)((?:(?<![^\s=(])-)?\d+)(\D*)", text) for text in texts]
    if not orders and counted and all(parts) and len({match.group(1, 3) for match in parts if match}) == 1:
        return np.unique([int(match[2]) for match in parts if match], return_inverse=True)[1]
    return orders[0] if orders else None


def _dates(texts: pd.Series, form: str) -> pd.Series:
    return pd.to_datetime(texts, format=form, errors="coerce", utc=True)


def _by_format(texts: pd.Series, where: str, form: str) -> np.ndarray:
    try:
        dates = _dates(texts, form)
    except (ValueError, re.error) as error:
        raise InputError(f"data.date_format {form!r} is not a format: {error}.") from None
    for text in texts[dates.isna()][:1]:
        raise InputError(f"{where}: {text!r} does not fit data.date_format, {form!r}.")
    return pd.factorize(dates, sort=True)[0]
