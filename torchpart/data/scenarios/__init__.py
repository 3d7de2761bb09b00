"""The papers' data-generating processes."""

from typing import Any

import pandas as pd

from torchpart.data.scenarios import grouped, multiview, nested, symmetric, temporal
from torchpart.data.scenarios.base import Scenario
from torchpart.settings import one_of

SCENARIOS: dict[str, type[Scenario]] = {
    scenario.name: scenario
    for scenario in (
        nested.FisanUnivariate,
        nested.FisanMultivariate,
        nested.SpotifyLike,
        grouped.Hmfm1,
        grouped.Hmfm2,
        grouped.Hmfm3,
        grouped.HmfmRepeated,
        symmetric.ShdpFactor,
        symmetric.ShdpOutlier,
        symmetric.ShdpShape,
        symmetric.ShdpSkewed,
        symmetric.ShdpLopsided,
        symmetric.ShdpEqual,
        multiview.Thdp1,
        multiview.Thdp2,
        multiview.Thdp3,
        multiview.Thdp4,
        multiview.Thdp5,
        multiview.ThdpCohort,
        temporal.Trpm1,
        temporal.Trpm2,
        temporal.Trpm3,
        temporal.TrpmSpatial,
    )
}


def simulate(scenario: str, **options: Any) -> pd.DataFrame:
    """Draw a table from one of the papers' scenarios.

    Args:
        scenario: Its name. A wrong one lists them all.
        **options: Every scenario takes `seed`; the manual's page on data lists the others.

    Returns:
        The table, with the true labels in the columns `true_*`.

    Example:
        ```python
        table = tp.simulate("fisan_univariate", rows_per_group=50, seed=1)
        ```
    """
    return SCENARIOS[one_of(*SCENARIOS)("scenario", scenario)]._from_table(options).table()
