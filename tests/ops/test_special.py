import math

import pytest
import torch

from torchpart.ops.special import log_rising


@pytest.mark.parametrize("x", [1e-9, 0.3, 9e5, 2e6, 1e17, 1e100])
@pytest.mark.parametrize("n", [0, 1, 1000])
def test_the_rising_factorial_is_its_product(x, n):
    found = log_rising(*torch.tensor([x, n], dtype=torch.float64))
    assert float(found) == pytest.approx(math.fsum(math.log(x + i) for i in range(n)), abs=1e-8)
