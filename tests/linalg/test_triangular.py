import pytest
import torch
from oracles import assert_close, randn

from gpytorch_precon.linalg.cholesky import inverse_from_cholesky, solve_lower


@pytest.mark.parametrize("shape", [(5,), (960,), (2, 801)])
def test_the_inverse_equals_torchs(shape):
    root = randn(*shape, shape[-1])
    matrix = root @ root.mT + torch.eye(shape[-1])
    assert_close(inverse_from_cholesky(torch.linalg.cholesky(matrix)), matrix.inverse(), 1e-11)


def test_extra_batch_dimensions_of_the_right_hand_side():
    lower, rhs = randn(3, 4, 4).tril() + 5 * torch.eye(4), randn(2, 5, 3, 4, 2)
    assert_close(lower @ solve_lower(lower, rhs), rhs, 1e-14)
    assert_close(lower.mT @ solve_lower(lower, rhs, transpose=True), rhs, 1e-14)
