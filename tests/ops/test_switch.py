import torch
from hypothesis import given
from hypothesis import strategies as st

from torchpart.ops.random import Rng
from torchpart.ops.switch import Choices, Sides, switch


@given(st.integers(0, 1000), st.sampled_from([1, 3]), st.sampled_from([0.3, 30.0]))
def test_the_twin_matches_the_tensor_version(seed, feature_sets, spread):
    rng = Rng(seed)
    features = rng.normal((feature_sets, 50, 4)).expand(3, -1, -1)
    items = (rng.integers(6, (3, 50)), rng.integers(2, (3, 50)), rng.uniform((3, 50)))
    components = (spread * rng.normal((3, 6, 4)), rng.normal((3, 6, 2)), rng.integers(6, (3, 6)))
    results = []
    for twin in (True, False):
        sums = [torch.zeros(3, 6, *shape, dtype=torch.float64) for shape in ([4], [2], [])]
        results.append((switch(Choices(features, *items, *components), Sides(*sums), twin), *sums))
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-10)
