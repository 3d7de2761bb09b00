"""An order of the times that a table shows, and their labels do not: a factor's levels, or the turn of a year."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from torchpart.data.times import counts, positions
from torchpart.errors import InputError, listing

_LAST_OF_A_YEAR = {r"w|wk|week": (52, 53), r"m|mo|month": (12,), r"q|quarter": (4,)}
"""For the word before a number. After any other, or none, the numbers may still be of months or weeks."""
_ADVICE = "For another order, set data.time_order."


def by_number(names: list[str]) -> list[str]:
    """Names such as `wave10` and `wave2`, which differ only in a number, in its order; unless they run over a new year.

    Any others stay as they are.
    """
    if (numbers := counts(pd.Series(names))) is None:
        return names
    order, one_unit = [names[index] for index in numbers.argsort(kind="stable")], pd.Series([0] * len(names))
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
