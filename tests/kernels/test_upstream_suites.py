import unittest

import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase as KernelSuite
from linear_operator.test.linear_operator_test_case import (
    RectangularLinearOperatorTestCase as OperatorSuite,
)
from oracles import KERNELS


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
        return linear_op.to_dense()


class TestKernelOperatorBatched(TestKernelOperator):
    batch = (2, 3)


del KernelSuite, OperatorSuite
