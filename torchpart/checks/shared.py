"""What the checks of kernels and of models share."""

import tomllib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
import torch
from torch import Tensor

from torchpart.data.columns import as_array
from torchpart.data.variables import Variables
from torchpart.errors import InputError
from torchpart.kernels.base import Kernel
from torchpart.settings import Named

MOST_ERRORS = 5.0
"""A simulated mean may be this many standard errors from its value. By chance, one in two million is further."""
ROUNDING = 1e-8
SAMPLE_ROWS = 40

Check = Callable[[], None]


def run(checks: Iterable[Check]) -> list[str]:
    """In turn, until one fails. Returns their names."""
    passed, global_state = [], (torch.get_rng_state(), np.random.get_state()[1].copy())  # type: ignore[index]
    for check in checks:
        try:
            check()
        except AssertionError as failure:
            raise AssertionError(f"{check.__name__}: {failure}") from None
        except (InputError, RuntimeError, IndexError, TypeError, AttributeError) as error:
            raise AssertionError(f"{check.__name__}: {type(error).__name__}: {error}") from error
        numpy_state = np.random.get_state()[1]  # type: ignore[index]
        is_untouched = torch.equal(global_state[0], torch.get_rng_state()) and (global_state[1] == numpy_state).all()
        require(is_untouched, f"{check.__name__}: a global generator was used. Take every random number from `rng`.")
        passed.append(check.__name__)
    return passed


def require(holds: object, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)


def require_mean(draws: Tensor, expected: Tensor | float, fault: str, quantity: str) -> None:
    """Of independent `draws` [draw, entry]. In `quantity`, `{}` stands for the entry's index."""
    mean = draws.mean(0)
    error = draws.std(0) / len(draws) ** 0.5
    excess = ((mean - expected).abs() - MOST_ERRORS * error - ROUNDING * (1 + mean.abs())).nan_to_num(torch.inf)
    worst = int(excess.argmax())
    wanted = torch.as_tensor(expected).expand_as(mean)[worst]
    figures = f"{quantity.format(worst)} is {mean[worst]:.4g} ± {error[worst]:.2g}, and should be {wanted:.4g}."
    require(excess[worst] <= 0, f"{fault} In a simulation, {figures}")


def require_round_trip(settings: Named) -> None:
    """Through a config. A model's kernel is left out."""
    settings = replace(settings, kernel=None) if settings.config_section == "model" else settings  # type: ignore[call-arg]
    table = tomllib.loads(tomli_w.dumps(settings.to_table()))
    reopened = type(settings).from_table({key: value for key, value in table.items() if key != "name"})
    require(reopened.to_table() == settings.to_table(), f"{settings} is saved as {table}, which opens as {reopened}.")


def example_table(kernel: Kernel, values: Any) -> pd.DataFrame:
    """The user's `values`, or else one column of the first kind that the kernel takes."""
    if isinstance(values, pd.DataFrame):
        return values.rename(columns=str)
    if values is not None:
        array = as_array(values)
        return pd.DataFrame(array.reshape(len(array), -1)).add_prefix("y")
    rng = np.random.default_rng(0)
    normal = rng.normal(size=SAMPLE_ROWS)
    continuous = [normal, np.exp(normal), 1 / (1 + np.exp(normal))]
    for column in [rng.poisson(np.exp(normal)), normal > 0] if kernel.discrete or kernel.categorical else continuous:
        table = pd.DataFrame({"y": column.astype(float)})
        try:
            kernel.checked_resolve(variables_of(kernel, table))
        except InputError as error:
            refusal = error
        else:
            return table
    raise AssertionError(
        f"the kernel took none of the usual kinds of column: {refusal} For counts, set `discrete = True` on the "
        "kernel. Otherwise pass `values`."
    )


def variables_of(kernel: Kernel, table: pd.DataFrame) -> Variables:
    table = table.astype("category") if kernel.categorical else table
    return Variables.from_frame(table, list(table.columns), standardize=False)
