import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from linear_operator.operators import DiagLinearOperator
from oracles import KERNELS, assert_close, autograd_matrix, rand, randn, scalar_formula, tensor
from torch.func import functional_call

from gpytorch_precon import DiagonallyScaledLinearOperator, block_nugget, gershgorin_nugget
from gpytorch_precon.kernels.structure import log_positive

RBF, MATERN, RQ = KERNELS
each_kernel = pytest.mark.parametrize("kernel_class", KERNELS)


def make(kernel_class, lengthscale, **kwargs):
    kernel = kernel_class(ard_num_dims=len(lengthscale), **kwargs).double()
    kernel.lengthscale = tensor(lengthscale)
    return kernel


def formula_of(kernel):
    return scalar_formula(kernel, kernel.lengthscale[0])


@each_kernel
def test_blocks_equal_autograd_of_the_scalar_formula(kernel_class):
    kernel = make(kernel_class, [0.4, 1.0, 2.5])
    x1, x2 = rand(4, 3), rand(4, 3)
    x2[0] = x1[0]
    for other in (x2, x1):
        expected = autograd_matrix(formula_of(kernel), x1, other)
        assert_close(kernel(x1, other).to_dense(), expected, 1e-13)
        assert_close(kernel(x1, other, diag=True), expected.diag(), 1e-13)


@pytest.mark.parametrize(
    ("ours", "stock"),
    [(RBF, gpytorch.kernels.RBFKernelGrad), (MATERN, gpytorch.kernels.Matern52KernelGrad)],
)
def test_equals_gpytorchs_kernel(ours, stock):
    x1, x2, lengthscale = rand(4, 2), rand(5, 2), [0.5, 1.5]
    expected = make(stock, lengthscale)(x1, x2).to_dense()
    assert_close(make(ours, lengthscale)(x1, x2).to_dense(), expected, 1e-12)


def test_matern_value_covaries_positively_with_an_earlier_slope():
    assert make(MATERN, [1.0])(tensor([[1.0]]), tensor([[0.0]])).to_dense()[0, 1] > 0


@each_kernel
@pytest.mark.parametrize(
    "view",
    [
        lambda kernel, x1, x2: kernel(x1, x2).to_dense(),
        lambda kernel, x1, x2: kernel(x1, x2, diag=True),
        lambda kernel, x1, x2: kernel(x1, x2) @ torch.arange(12.0).double(),
    ],
)
def test_gradcheck_with_coincident_points_and_uneven_lengthscales(kernel_class, view):
    units = tensor([1e-3, 1, 1e3])
    kernel = make(kernel_class, [1.0] * 3, lengthscale_constraint=log_positive())
    names = [name for name, _ in kernel.named_parameters()]
    # Without this the output would span twelve orders, and gradcheck would test only the top.
    norm = view(make(RBF, units.tolist()), 0.5 * units.expand(3, 3), units.expand(3, 3) / 4).abs()

    class Evaluate(torch.nn.Module):
        def forward(self, x1, x2):
            return view(self.kernel, x1, x2) / norm

    module = Evaluate()
    module.kernel = kernel

    def function(x1, x2, log_lengthscale, *others):
        values = (log_lengthscale + units.log(), *others)
        parameters = {f"kernel.{name}": value for name, value in zip(names, values, strict=True)}
        return functional_call(module, parameters, (x1 * units, x2 * units))

    x1, x2 = rand(3, 3), rand(3, 3)
    x2[0] = x1[0]
    inputs = [t.detach().clone().requires_grad_() for t in (x1, x2, *kernel.parameters())]
    assert torch.autograd.gradcheck(function, inputs)


@each_kernel
def test_close_points_beside_a_distant_one_keep_their_differences(kernel_class):
    kernel = make(kernel_class, [1e-12, 1e-12])
    X = torch.cat([tensor([[0.3, 0.3]]), 1 + 1e-12 * rand(4, 2)])
    expected = autograd_matrix(formula_of(kernel), X, X)
    scale, vector = expected.diag().sqrt(), randn(15)
    assert_close(kernel(X).to_dense() / scale / scale[:, None], expected / scale / scale[:, None])
    assert_close(kernel(X) @ (vector / scale) / scale, expected @ (vector / scale) / scale, 1e-13)


@each_kernel
def test_batch_shapes_broadcast(kernel_class):
    kernel = kernel_class(ard_num_dims=2, batch_shape=torch.Size([3])).double()
    kernel.lengthscale = rand(3, 1, 2) + 0.5
    x1, x2 = rand(2, 1, 4, 2), rand(5, 2)
    matrix = kernel(x1, x2).to_dense()
    assert matrix.shape == (2, 3, 12, 15)
    assert_close(matrix[1, 2], kernel[2](x1[1, 0], x2).to_dense(), 1e-14)
    assert_close(kernel(x2).to_dense()[1], kernel[1](x2).to_dense(), 1e-14)
    assert_close(kernel(x2, diag=True)[1], kernel[1](x2).to_dense().diag(), 1e-14)
    rhs = randn(15, 2)
    assert_close(kernel(x1, x2) @ rhs, matrix @ rhs, 1e-13)


def test_selections_equal_those_of_the_dense_matrix():
    lazy = make(MATERN, [0.5, 2.0])(rand(4, 2))
    mask, dense = rand(12) < 0.5, lazy.to_dense()
    for operator in (lazy, lazy.evaluate_kernel()):
        assert_close(operator[mask][:, mask].to_dense(), dense[mask][:, mask], 1e-14)
        assert_close(operator[..., mask, :].to_dense(), dense[mask], 1e-14)
        assert_close(operator[mask, mask], dense[mask, mask], 1e-14)
        assert_close(operator[::3, 1:].to_dense(), dense[::3, 1:], 1e-14)


def test_products_and_value_rows_never_build_the_matrix(monkeypatch):
    kernel, X = make(RQ, [3.0] * 40), rand(30, 40)
    dense, rhs = kernel(X).to_dense(), randn(30 * 41, 3)
    monkeypatch.setattr("gpytorch_precon.kernels.radial_operator.assemble", None)
    monkeypatch.setattr("gpytorch_precon.linalg.memory.CHUNK_ELEMENTS", 2000)
    assert_close(kernel(X) @ rhs, dense @ rhs, 1e-13)
    assert_close((ScaleKernel(kernel).double()(X) @ rhs), dense @ rhs * tensor(2.0).log(), 1e-13)
    assert_close(kernel(X)[::41].to_dense(), dense[::41], 1e-14)


def test_the_product_of_two_gaussians_is_a_narrower_gaussian():
    X = rand(4, 2)
    product = make(RBF, [1.0, 1.0]) * make(RBF, [1.0, 1.0])
    assert_close(product(X).to_dense(), make(RBF, [0.5**0.5] * 2)(X).to_dense(), 1e-14)


def test_nested_sums_and_products_equal_autograd():
    one, two = make(MATERN, [0.5, 2.0, 1.0]), make(RQ, [1.0, 0.7], active_dims=[0, 2])
    three = ScaleKernel(make(RBF, [0.9], active_dims=[1])).double()
    kernel = (one + three) * two + two

    def formula(x, y):
        scaled = three.outputscale * formula_of(three.base_kernel)(x[1:2], y[1:2])
        return (formula_of(one)(x, y) + scaled + 1) * formula_of(two)(x[::2], y[::2])

    x1, x2 = rand(4, 3), rand(4, 3)
    expected = autograd_matrix(formula, x1, x2)
    assert_close(kernel(x1, x2).to_dense(), expected, 1e-13)
    assert_close(kernel(x1, x2, diag=True), expected.diag(), 1e-13)


@pytest.mark.parametrize(
    ("build", "rule"),
    [
        (lambda: RBF() + MATERN(), block_nugget),
        (lambda: ScaleKernel(RBF() * RQ()), block_nugget),
        (lambda: ScaleKernel(RBF()) + ScaleKernel(MATERN()), gershgorin_nugget),
        (lambda: ScaleKernel(RBF(), batch_shape=torch.Size([2])), gershgorin_nugget),
    ],
)
def test_compositions_keep_the_bound(build, rule):
    X = rand(1, 2).expand(6, 2) + 1e-9 * rand(6, 2)
    operator = build().double()(X).evaluate_kernel() + DiagLinearOperator(X.new_zeros(18))
    assert isinstance(operator, DiagonallyScaledLinearOperator)
    assert operator.nugget == rule(6, 2)
    assert torch.linalg.eigvalsh(operator.correlation).max() <= 6 * (1 + 1e-14)


def test_wrong_compositions_are_refused():
    for combine in (lambda a, b: a + b, lambda a, b: a * b):
        with pytest.raises(ValueError, match="got RBFKernel"):
            combine(RBF(), RBFKernel())
    x1, x2 = torch.rand(3, 2), torch.rand(3, 2)
    for left in (ScaleKernel(RBF()), gpytorch.kernels.RBFKernelGrad()):
        for options in ({}, {"x2": x2}, {"diag": True}):
            with pytest.raises(ValueError, match="product rule"):
                (left * RBF())(x1, **options).to_dense()


def test_float32_refuses_a_bound_that_it_cannot_honour():
    with pytest.raises(ValueError, match=r"max_cond.*float32.*use float64"):
        RBF(max_cond=1e10)(torch.rand(3, 2)).to_dense()
