import pytest
import torch

from torchpart.ops import mixture
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows


def case(sizes, atoms, width, spread, dtype=torch.float64):
    rng = Rng(len(sizes), atoms, width)
    group = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    group = group[rng.uniform(group.shape).argsort()]
    values = rng.normal((len(group), width)).index_fill_(1, torch.tensor(0), 1)
    rows = Rows(values, group, lambda values: values, CPU._replace(dtype=dtype))
    coefficients, log_weights = spread * rng.normal((2, atoms, width)), spread * rng.normal((2, len(sizes), atoms))
    return rows, coefficients, log_weights, rng.uniform((2, len(group)))


def passes(rows, coefficients, log_weights, uniforms):
    return (
        mixture.expect(rows, coefficients, log_weights),
        mixture.draw(rows, coefficients, log_weights, uniforms),
        mixture.group_evidence(rows, coefficients, log_weights.log_softmax(-1)),
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_the_blocked_passes_match_the_plain_formulas(monkeypatch, dtype, tolerance):
    monkeypatch.setattr("torchpart.ops.rows.block_elements", lambda device: 200)
    monkeypatch.setattr("torchpart.ops.rows.MAX_STORED_FEATURES", 0)
    rows, coefficients, log_weights, uniforms = case([1, 40, 9], 4, 3, 1.0, dtype)
    expectation, allocation, evidence = passes(rows, coefficients, log_weights, uniforms)
    densities = rows.values @ coefficients.mT
    logits = densities + log_weights[:, rows.group]
    members = torch.nn.functional.one_hot(rows.group).double().T
    shares = logits.softmax(-1)
    labels = (shares.cumsum(-1) < 1 - uniforms[..., None]).sum(-1)
    hard = torch.nn.functional.one_hot(labels, 4).double()
    expected = (
        (shares.mT @ rows.values, members @ shares, logits.logsumexp(-1).sum(-1)),
        (labels, logits.logsumexp(-1), hard.mT @ rows.values, members @ hard),
        members @ (densities[:, :, None] + log_weights.log_softmax(-1)[:, None]).logsumexp(-1),
    )
    actual = (tuple(expectation), tuple(allocation), evidence)
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def test_rows_return_to_the_tables_order():
    values = torch.arange(5.0)[:, None]
    rows = Rows(values, torch.tensor([1, 0, 1, 2, 0]), lambda values: values, CPU)
    assert rows.group.tolist() == [0, 0, 1, 1, 2]
    assert torch.equal(rows.in_table_order(rows.values.T), values.T)
