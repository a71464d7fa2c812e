"""What ``hosts/linear_operator.py`` relies on."""

import torch
from linear_operator import settings
from linear_operator.operators import DenseLinearOperator
from oracles import assert_close, rand, randn

from gpytorch_precon import DiagonallyScaledLinearOperator
from gpytorch_precon.hosts.linear_operator import ExactMaskedOperator
from gpytorch_precon.kernels.kernel_operator import MixedSumOperator


def test_a_dense_operator_keeps_its_options_when_it_is_rebuilt():
    operator = MixedSumOperator(rand(3, 3), 0.25, 1e6)
    for rebuilt in (operator.evaluate_kernel(), operator.detach(), operator.clone()):
        assert (rebuilt.nugget, rebuilt.max_memory) == (0.25, 1e6)


def test_the_skipped_constructor_sets_nothing_that_ours_does_not():
    matrix = rand(3, 3)
    assert vars(DenseLinearOperator(matrix)).keys() <= vars(MixedSumOperator(matrix)).keys()


def test_each_solver_of_a_masked_operator_reaches_our_hooks(monkeypatch):
    root = torch.nn.functional.normalize(randn(6, 9))
    base = DiagonallyScaledLinearOperator(root @ root.T, rand(6) + 1, 0.01)
    mask, rhs = torch.arange(6) != 2, randn(5, 2)
    masked, dense = ExactMaskedOperator(base, mask, mask), base.to_dense()[mask][:, mask]
    # Every iterative method would need products.
    monkeypatch.setattr(DiagonallyScaledLinearOperator, "_matmul", None)
    with settings.max_cholesky_size(1), settings.fast_computations(True, True, True):
        assert_close(masked.solve(rhs), torch.linalg.solve(dense, rhs))
        assert_close(masked.logdet(), dense.logdet())
        assert_close(masked.root_decomposition().to_dense(), dense)
