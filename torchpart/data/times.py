"""Putting times in order, by their labels or by what the table shows, and on a grid."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchpart.data.columns import places_among
from torchpart.errors import InputError, listing
from torchpart.settings import one_of, positive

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
_PERIODS = {"hour": "h", "day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_PARTS = {"Q": 4, "H": 2, "S": 2, "W": 52.2}
"""How many a year has."""
_CENTURY_PIVOT = 50
"""A season written as 49/50 is of this century, and 50/51 of the last."""
_DECIMALS = 10
"""Of a rounded time, so that 3 steps of 0.1 are 0.3."""
_LAST_OF_A_YEAR = {r"w|wk|week": (52, 53), r"m|mo|month": (12,), r"q|quarter": (4,)}
"""For the word before a number. After any other, or none, the numbers may still be of months or weeks."""
_ADVICE = "For another order, set data.time_order."


def step_setting(key: str, value: Any) -> float | str:
    return one_of(*_PERIODS)(key, value) if isinstance(value, str) else positive(key, value)


def ranks(times: list[Any], where: str, date_format: str | None = None, counted: bool = False) -> np.ndarray | None:
    """Each time's place, from 0; the same for two spellings of one time. None unless all are of one known kind.

    With `counted`, months' names go by the calendar, and names such as `wave 2` and `wave 10` by their numbers.
    """
    found = positions(times, where, date_format, counted)
    return None if found is None else _places(found)


def positions(times: list[Any], where: str, date_format: str | None = None, counted: bool = False) -> np.ndarray | None:
    """Likewise, as numbers on a scale of time."""
    texts = pd.Series([str(time) for time in times])
    if date_format is not None:
        return _on_a_scale(_by_format(texts, where, date_format))
    if all(isinstance(time, pd.Period) for time in times):
        return _on_a_scale([time.start_time for time in times])
    if texts.str.fullmatch(r"(0?[1-9]|1[0-2])\.(19|20)\d\d").all():
        return _on_a_scale(_by_format(texts, where, "%m.%Y"))
    if texts.str.fullmatch(r"\d{4}\.([1-9]|1[0-2])").all() and texts.str.endswith(".10").any():
        return _on_a_scale(_by_format(texts, where, "%Y.%m"))
    for read in (_numbers, _durations, _parts_of_years, _spans_of_years):
        if (keys := read(texts)) is not None:
            return _on_a_scale(keys)
    if readings := _readings(texts, where, _FORMATS + _SHORT * counted):
        _require_agreement([_places(dates) for dates in readings], texts, where)
        return _on_a_scale(readings[0])
    return counts(texts) if counted else None


def on_own_clock(times: pd.Series, date_format: str | None) -> pd.Series:
    """As the clock showed them in their own zone, so that midnight on the first stays in its month."""
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        return times.dt.tz_localize(None)
    if times.dtype.kind != "O":
        return times
    texts, offset = times.astype(str), r"(?<=\d:\d\d)(\.\d+)? ?[-+]\d\d(:?\d\d)?$"
    local = texts.str.replace(offset, r"\1+00:00" if "%z" in (date_format or "") else r"\1", regex=True)
    return times if local.equals(texts) else local.mask(times.isna())


def places_in_order(times: list[Any], order: list[str]) -> np.ndarray:
    """As `ranks`, by the user's `order`, which may list more."""
    if repeated := [time for at, time in enumerate(order) if time in order[:at]]:
        raise InputError(f"time_order lists {repeated[0]!r} twice.")
    places = places_among(pd.Series(times, dtype=object), order)
    if unlisted := [repr(str(time)) for time, place in zip(times, places, strict=True) if place < 0]:
        raise InputError(f"time_order must list every time, but it leaves out {listing(unlisted)}.")
    return _places(places)


def on_grid(times: list[Any], step: float | str, where: str, date_format: str | None) -> np.ndarray:
    """A number goes to the nearest multiple of the `step`. A date goes to its period, or to a multiple of days."""
    texts = pd.Series([str(time) for time in times])
    numbers = None if date_format else _numbers(texts)
    if numbers is None and (durations := _durations(texts)) is not None:
        numbers = durations.dt.total_seconds() / pd.Timedelta(days=1).total_seconds()
    if numbers is not None:
        if isinstance(step, str):
            raise InputError(f"{where} does not hold dates, so data.time_step must be a number, not {step!r}.")
        rounded = (np.floor(numbers.to_numpy(float) / step + 0.5) * step).round(_DECIMALS)
        return rounded.astype(np.int64) if step % 1 == 0 else rounded
    readings = [_by_format(texts, where, date_format)] if date_format else _readings(texts, where, _FORMATS)
    if not readings:
        raise InputError(f"data.time_step needs numbers or dates, but {where} has {texts[0]!r}.")
    local = [dates.dt.tz_localize(None) for dates in readings]
    if isinstance(step, str):
        grids = [dates.dt.to_period(_PERIODS[step]).astype(str) for dates in local]
    else:
        grids = [dates.dt.round(pd.Timedelta(days=step)).astype(str) for dates in local]
    _require_agreement(grids, texts, where)
    return grids[0].to_numpy(object)


def _places(keys: Any) -> np.ndarray:
    return pd.factorize(pd.Series(keys), sort=True)[0]


def _on_a_scale(keys: Any) -> np.ndarray:
    keys = pd.Series(keys)
    return (keys.astype("int64") if keys.dtype.kind in "mM" else keys).to_numpy()


def _numbers(texts: pd.Series) -> pd.Series | None:
    numbers = pd.to_numeric(texts, errors="coerce")
    return numbers if np.isfinite(numbers).all() else None


def _durations(texts: pd.Series) -> pd.Series | None:
    """As pandas and Python write them."""
    if not texts.str.fullmatch(r"(-?\d+ days?,? ?)?(\+?\d+:\d\d:\d\d(\.\d+)?)?").all():
        return None
    durations = pd.to_timedelta(texts, errors="coerce")
    return durations if durations.notna().all() else None


def _parts_of_years(texts: pd.Series) -> pd.Series | None:
    """Quarters, halves and ISO weeks, such as 2020Q1, H2 2020 and 2020-W05-3."""
    year_first = texts.str.upper().str.replace(r"^([QHSW]\d\d?)\W*(\d{4})$", r"\2\1", regex=True)
    parts = year_first.str.extract(r"^(\d{4})\W*([QHSW])(\d\d?)(?:-([1-7]))?$")
    if parts[0].isna().any() or parts[1].nunique() > 1:
        return None
    year, part, day = (parts[at].fillna("0").astype(int) for at in (0, 2, 3))
    return year * max(_PARTS[parts[1][0]], part.max()) + part + day / 8


def _spans_of_years(texts: pd.Series) -> pd.Series | None:
    """School years and seasons, such as 2012-13 and FY1998/1999, by their first year; and spans of dates likewise."""
    if texts.str.fullmatch(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d").all():
        return _dates(texts.str[:10], "ISO8601")
    parts = texts.str.extract(r"^(\D*)(\d{4}|\d\d) ?[-/–_] ?(\d{4}|\d\d)(\D*)$")
    if parts[1].isna().any() or len(parts[[0, 3]].drop_duplicates()) > 1:
        return None
    first, second = parts[1].astype(int), parts[2].astype(int)
    if not (((second - first) % 100 == 1) | ((first > 100) & (second > first))).all():
        return None
    return first.where(first > 100, first + np.where(first < _CENTURY_PIVOT, 2000, 1900))


def counts(texts: pd.Series) -> np.ndarray | None:
    """The numbers in names that differ only in those."""
    parts = [re.fullmatch(r"(\D*?)((?:(?<![^\s=(])-)?\d+)(\D*)", text) for text in texts]
    if not all(parts) or len({match.group(1, 3) for match in parts if match}) != 1:
        return None
    return np.array([int(match[2]) for match in parts if match])


def _readings(texts: pd.Series, where: str, forms: tuple[str, ...]) -> list[pd.Series]:
    """The dates under each of the `forms` that fits them all."""
    readings = [_dates(texts, form) for form in forms if _dates(texts[:1], form).notna().all()]
    readings = [dates for dates in readings if dates.notna().all()]
    if any(np.ptp(dates.dt.year) > 90 for dates in readings) and not texts.str.contains(r"\d{4}").any():
        last = texts.iloc[-1]
        raise InputError(f"{where}: dates such as {last!r} could be in either century. Write their years in full.")
    return readings


def _require_agreement(outcomes: list[Any], texts: pd.Series, where: str) -> None:
    if any((outcome != outcomes[0]).any() for outcome in outcomes):
        raise InputError(
            f"{where}: dates such as {texts.iloc[-1]!r} can be read in several ways, as with the day first or the "
            'month first, which changes their order. Set data.date_format, such as "%d/%m/%Y", or write them as '
            "YYYY-MM-DD."
        )


def _dates(texts: pd.Series, form: str) -> pd.Series:
    return pd.to_datetime(texts, format=form, errors="coerce", utc=True)


def _by_format(texts: pd.Series, where: str, form: str) -> pd.Series:
    try:
        dates = _dates(texts, form)
    except (ValueError, re.error) as error:
        raise InputError(f"data.date_format {form!r} is not a format: {error}.") from None
    for text in texts[dates.isna()][:1]:
        raise InputError(f"{where}: {text!r} does not fit data.date_format, {form!r}.")
    return dates


def by_number(names: list[str]) -> list[str]:
    """Names such as `wave10` and `wave2`, which differ only in a number, in its order; unless they run over a new year.

    Any others stay as they are.
    """
    if (numbers := counts(pd.Series(names))) is None:
        return names
    order = [names[index] for index in numbers.argsort(kind="stable")]
    one_unit = pd.Series([0] * len(names))
    return _over_a_new_year(order, _first_in_rows(order, pd.Series(names), one_unit)) or order


def order_in_table(times: pd.Series, units: pd.Series) -> tuple[list[str] | None, str]:
    """The order of a long table's `times`, if it is not their own; and any note on that."""
    is_factor = isinstance(times.dtype, pd.CategoricalDtype)
    if times.dtype.kind in "mM" or (is_factor and times.cat.ordered):
        return None, ""
    try:
        distinct = times.dropna().drop_duplicates()
        times, units = times[times.notna()], pd.Series(pd.factorize(units[times.notna()])[0])
    except TypeError:  # they cannot be ids, which is said later
        return None, ""
    labels, numbers, are_dated = list(map(str, distinct)), None, True
    with suppress(InputError):  # likewise
        numbers = positions(labels, "", counted=True) if labels else None
        are_dated = not labels or positions(labels, "") is not None
    if is_factor and not are_dated:
        levels = list(map(str, distinct.sort_values()))
        if not _is_alphabetical(levels) and (numbers is None or levels != [labels[at] for at in numbers.argsort()]):
            return levels, f"The times are in the order of their factor's levels: {listing(levels)}. {_ADVICE}"
    if numbers is None or len(set(numbers)) < len(numbers):
        return None, ""
    order = [labels[at] for at in numbers.argsort()]
    first = _first_in_rows(order, times, units)
    if turned := _over_a_new_year(order, first):
        return turned, f"The times were taken to run over a new year: {listing(turned)}. {_ADVICE}"
    if first and len(order) > 2:
        return None, f"The rows begin at {order[first]}, but the times were put in order: {listing(order)}. {_ADVICE}"
    return None, ""


def _first_in_rows(order: list[str], times: pd.Series, units: pd.Series) -> int | None:
    """The place in `order` from which each unit's rows go round it. Shuffled rows have none."""
    codes, distinct = pd.factorize(times)
    places = pd.Series(pd.Index(order).get_indexer(pd.Index(map(str, distinct)))[codes])
    steps = pd.DataFrame({"from": places.groupby(units).shift(), "to": places}).dropna().astype(int)
    steps = steps[steps["from"] != steps["to"]].drop_duplicates()
    # A step rules out a beginning at any time that it passes or comes to.
    passed = np.bincount(steps["from"] + 1, minlength=len(order) + 1)
    passed = (passed - np.bincount(steps["to"] + 1, minlength=len(order) + 1)).cumsum()
    return next(iter(np.flatnonzero(passed[:-1] + (steps["to"] < steps["from"]).sum() == 0).tolist()), None)


def _over_a_new_year(order: list[str], first: int | None) -> list[str] | None:
    """Months, weeks or quarters in the calendar's `order`, from the `first` in the rows or else from their one gap."""
    texts = pd.Series(order)
    ends: tuple[int, ...] = (12, 52, 53)
    months = pd.to_datetime(texts.str[:3], format="%b", errors="coerce").dt.month
    if months.notna().all() and texts.str.fullmatch(r"[A-Za-z]+(-\d\d?)?").all():
        numbers, ends, is_cycle = months.to_numpy(), (12,), True
    elif (counted := counts(texts)) is not None:
        word = re.sub(r"[\W\d_]", "", order[0].lower())
        known = [last for words, last in _LAST_OF_A_YEAR.items() if re.fullmatch(words, word)]
        numbers, ends = counted, known[0] if known else ends
        is_cycle = bool(known) and len(word) > 1 and numbers.min() > 0 and numbers.max() <= max(ends)
        is_cycle |= word == "q" and numbers.max() <= max(ends)
    else:
        return None
    reaches_both_ends = numbers.min() == 1 and numbers.max() in ends
    turned = order[first:] + order[:first] if first else None
    if turned and (is_cycle or reaches_both_ends) and len(order) > 2 and not _is_alphabetical(turned):
        return turned
    gaps = np.flatnonzero(np.diff(numbers) > 1) + 1
    if reaches_both_ends and len(gaps) == 1 and first != 0 and (is_cycle or first == gaps[0]):
        return order[gaps[0] :] + order[: gaps[0]]
    return None


def _is_alphabetical(labels: list[str]) -> bool:
    """As a program sorts them when it is not told how."""
    return labels in (sorted(labels), sorted(labels, key=str.casefold))
