import unittest

import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase as KernelSuite
from linear_operator.test.linear_operator_test_case import (
    RectangularLinearOperatorTestCase as OperatorSuite,
)
from oracles import KERNELS, assert_close, autograd_matrix, scalar_formula


class TestGaussian(KernelSuite, unittest.TestCase):
    kernel_class = KERNELS[0]

    def create_kernel_no_ard(self, **kwargs):
        return self.kernel_class(**kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.kernel_class(ard_num_dims=num_dims, **kwargs)


class TestMatern(TestGaussian):
    kernel_class = KERNELS[1]


class TestRationalQuadratic(TestGaussian):
    kernel_class = KERNELS[2]


class TestKernelOperator(OperatorSuite, unittest.TestCase):
    seed = 0
    batch = ()

    def create_linear_op(self):
        x1, x2 = torch.rand(*self.batch, 3, 2), torch.rand(*self.batch, 4, 2)
        return KERNELS[1]()(x1, x2).evaluate_kernel().detach().clone()

    def evaluate_linear_op(self, linear_op):
        """The block formula written out, in the tensors whose gradients the suite compares."""
        x1, x2, rate, *profile = linear_op.representation()
        phi, a, b = (part[..., None, None] for part in profile)
        w = rate.square().unsqueeze(-2)
        u = ((x1.unsqueeze(-2) - x2.unsqueeze(-3)) * w).unsqueeze(-1)
        value_row = torch.cat([phi, a * u.mT], -1)
        slope_rows = torch.cat([-a * u, a * w.diag_embed() - b * u * u.mT], -1)
        blocks = torch.cat([value_row, slope_rows], -2)
        return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)

    def test_the_reference_equals_autograd_of_the_scalar_formula(self):
        operator, kernel = self.create_linear_op(), KERNELS[1]()
        first = (0,) * len(self.batch)
        x1, x2 = (x[first] for x in operator.representation()[:2])
        expected = autograd_matrix(scalar_formula(kernel, kernel.lengthscale[0]), x1, x2)
        assert_close(self.evaluate_linear_op(operator)[first], expected, 1e-5)


class TestKernelOperatorBatched(TestKernelOperator):
    batch = (2, 3)


del KernelSuite, OperatorSuite
