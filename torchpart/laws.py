"""Exact laws of the models' priors, without truncation.

The functions share their arguments:

- `labels` and `groups` are sequences with an entry for each item. Only which entries are equal matters.
- For views, `labels` are `[view, unit]`, and `parents` has the index of each view's parent, with None for the root.
- `items` is a number of items, and `sizes` are the groups'.
- Any other is the model's setting of the same name. The law of a partition takes fixed values. The probabilities of
  ties and the measures of dependence also take `Gamma` and `Beta` priors.

The law of a partition returns its log probability, and that of the number of clusters an array of the log probabilities
of 0, 1, 2, ... The others return a number, `Ties` or `Dependence`.

Example:
    ```python
    tp.laws.hdp([1, 1, 2], ["a", "b", "b"], concentration=1, top_concentration=2)
    tp.laws.hdp_ties(tp.Gamma(1, 1), top_concentration=2).correlation
    ```
"""

from torchpart.priors.laws import *  # noqa: F403
from torchpart.priors.laws import __all__ as __all__
