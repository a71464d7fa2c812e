import unittest
from contextlib import ExitStack

import pytest
import torch
from linear_operator import settings
from linear_operator.operators import DiagLinearOperator
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase as Suite
from linear_operator.utils.errors import NotPSDError
from oracles import assert_close, rand, randn

from gpytorch_precon import DiagonallyScaledLinearOperator


def correlation_matrix(*shape, dtype=torch.float64):
    root = torch.randn(*shape, 3 * shape[-1], dtype=dtype)
    root = root / root.norm(dim=-1, keepdim=True)
    return root @ root.mT


def dense(correlation, scale, nugget):
    shifted = correlation + nugget * torch.eye(scale.shape[-1])
    return scale.unsqueeze(-1) * shifted * scale.unsqueeze(-2)


class TestUpstreamSuite(Suite, unittest.TestCase):
    seed = 0
    should_call_cg = False
    should_call_lanczos = False
    batch = ()

    def setUp(self):
        super().setUp()
        # The suite assumes linear_operator's own defaults, which importing BoTorch changes.
        stack = self.enterContext(ExitStack())
        stack.enter_context(settings.fast_computations(True, True, True))
        stack.enter_context(settings.cholesky_max_tries(3))

    def create_linear_op(self):
        correlation = correlation_matrix(*self.batch, 5, dtype=torch.float32).requires_grad_()
        scale = (torch.rand(*self.batch, 5) + 0.7).requires_grad_()
        return DiagonallyScaledLinearOperator(correlation, scale, 0.05)

    def evaluate_linear_op(self, linear_op):
        return dense(linear_op.correlation, linear_op.scale, linear_op.nugget)


class TestUpstreamSuiteBatched(TestUpstreamSuite):
    batch = (3,)


class TestUpstreamSuiteTwiceBatched(TestUpstreamSuite):
    batch = (2, 3)


del Suite


def test_every_method_describes_one_matrix_over_sixty_orders_of_scale():
    correlation, nugget = correlation_matrix(7), 1e-3
    scale, rhs = torch.logspace(-30, 30, 7, dtype=torch.float64), randn(7, 2)
    operator = DiagonallyScaledLinearOperator(correlation, scale, nugget)
    inner, column = correlation + nugget * torch.eye(7, dtype=torch.float64), scale[:, None]
    assert_close(operator.to_dense() / column / scale, inner, 1e-14)
    assert_close(operator.diagonal() / scale**2, inner.diag(), 1e-14)
    assert_close(operator @ (rhs / column) / column, inner @ rhs, 1e-14)
    assert_close(operator.solve(rhs * column) * column, inner.inverse() @ rhs, 1e-13)
    assert_close(operator.cholesky().to_dense() / column, torch.linalg.cholesky(inner), 1e-14)
    quadratic, logdet = operator.inv_quad_logdet(rhs * column, logdet=True)
    assert_close(quadratic, (rhs * (inner.inverse() @ rhs)).sum(), 1e-13)
    assert_close(logdet, inner.logdet() + 2 * scale.log().sum(), 1e-12)


def test_adding_a_diagonal_and_scaling_are_exact_and_keep_the_type():
    operator = DiagonallyScaledLinearOperator(correlation_matrix(4), rand(4) + 1, 0.1)
    added = rand(4)
    result = (operator + DiagLinearOperator(added)) * 3.0
    assert isinstance(result, DiagonallyScaledLinearOperator)
    assert_close(result.to_dense(), 3 * (operator.to_dense() + added.diag()), 1e-14)
    assert (result.correlation.diag() == 1).all()


@pytest.mark.parametrize(
    "method",
    [
        lambda operator, rhs: operator.solve(rhs),
        lambda operator, rhs: operator.inv_quad_logdet(rhs, logdet=True),
        lambda operator, rhs: operator.cholesky().to_dense(),
        lambda operator, rhs: operator @ rhs,
    ],
)
def test_gradcheck(method):
    def function(correlation, scale, rhs):
        symmetric = (correlation + correlation.mT) / 2
        return method(DiagonallyScaledLinearOperator(symmetric, scale, 0.01), rhs)

    inputs = (correlation_matrix(2, 4), rand(2, 4) + 1, randn(2, 4, 2))
    assert torch.autograd.gradcheck(function, [tensor.requires_grad_() for tensor in inputs])


def test_an_indefinite_matrix_is_an_error_and_gets_no_jitter():
    indefinite = torch.tensor([[1, 1 + 1e-8], [1 + 1e-8, 1]], dtype=torch.float64)
    with pytest.raises(NotPSDError, match="positive semidefinite"):
        DiagonallyScaledLinearOperator(indefinite, rand(2), 1e-10).solve(rand(2))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"scale.*\(3, 3\) and \(4,\)"):
        DiagonallyScaledLinearOperator(torch.eye(3), torch.ones(4), 0.1)
    with pytest.raises(ValueError, match=r"nugget.*-1"):
        DiagonallyScaledLinearOperator(torch.eye(3), torch.ones(3), -1)
