"""Putting times in order."""

from typing import Any

import numpy as np
import pandas as pd

from torchpart.errors import InputError

_DATE_FORMATS = (
    "ISO8601",
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%m/%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"),
)


def ranks(times: list[Any], where: str) -> np.ndarray | None:
    """Each time's place, from 0; the same for two spellings of one time. None unless all are numbers or all dates."""
    texts = pd.Series([str(time) for time in times])
    numbers = pd.to_numeric(texts, errors="coerce")
    if np.isfinite(numbers).all():
        return np.unique(numbers, return_inverse=True)[1]
    readings = [pd.to_datetime(texts, format=form, errors="coerce", utc=True) for form in _DATE_FORMATS]
    orders = [pd.factorize(dates, sort=True)[0] for dates in readings if dates.notna().all()]
    if any((order != orders[0]).any() for order in orders):
        raise InputError(
            f"{where}: dates such as {times[-1]!r} can be read with the day first or the month first, which changes "
            "their order. Write them as YYYY-MM-DD."
        )
    return orders[0] if orders else None
