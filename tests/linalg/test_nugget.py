import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.operators import DiagLinearOperator
from oracles import KERNELS, rand, randn

from gpytorch_precon import block_nugget, gershgorin_nugget, trace_nugget

RULES = [gershgorin_nugget, trace_nugget, block_nugget]


def test_known_values():
    assert gershgorin_nugget(10, 2) == pytest.approx(1.5018e-9, rel=5e-5, abs=0)
    assert trace_nugget(10, 2, 31) == 1
    assert block_nugget(10, 2, 11) == 1
    ratios = [gershgorin_nugget(20, d) / block_nugget(20, d) for d in (2, 15, 100)]
    assert ratios == pytest.approx([1.5, 2.9, 6.4], abs=0.05)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("max_cond", [1, 0.5, -3, 1e17, float("inf"), float("nan"), "big"])
def test_an_impossible_max_cond_is_refused(rule, max_cond):
    with pytest.raises(ValueError, match=r"max_cond must be .* got"):
        rule(3, 2, max_cond)


@pytest.mark.parametrize("rule", RULES)
def test_sizes_must_be_positive(rule):
    with pytest.raises(ValueError, match="n must be a positive integer; got 0"):
        rule(0, 2)


@given(
    kernel_class=st.sampled_from(KERNELS),
    design=st.sampled_from(["duplicates", "cluster", "spread"]),
    n=st.integers(2, 25),
    exponents=st.lists(st.floats(-12, 6), min_size=1, max_size=6),
    max_cond=st.sampled_from([1e2, 1e6, 1e10, 1e14]),
    noisy=st.booleans(),
    seed=st.integers(0, 1000),
)
@pytest.mark.parametrize("repeat", range(3))
def test_the_bound_holds_and_cholesky_needs_no_jitter(
    repeat, kernel_class, design, n, exponents, max_cond, noisy, seed
):
    torch.manual_seed(seed + 1001 * repeat)
    d = len(exponents)
    spacing = {"duplicates": 0.0, "cluster": 1e-13, "spread": 1.0}[design]
    X = 1 + spacing * randn(n, d)
    if design == "cluster":
        X[seed % n] = 0.3
    kernel = kernel_class(ard_num_dims=d, max_cond=max_cond).double()
    kernel.lengthscale = 10 ** torch.tensor(exponents, dtype=torch.float64)
    operator = kernel(X) + DiagLinearOperator(noisy * rand(n * (d + 1)) ** 8)
    shifted = operator.correlation + operator.nugget * torch.eye(n * (d + 1), dtype=X.dtype)
    eigenvalues = torch.linalg.eigvalsh(shifted)
    # Duplicates attain the bound, and eigvalsh is only good to a few roundings of the largest.
    rounding = 8 * torch.finfo(X.dtype).eps
    assert eigenvalues[0] / eigenvalues[-1] >= 1 / max_cond - rounding
    assert torch.linalg.cholesky_ex(shifted).info == 0
    root = operator.cholesky().to_dense() / operator.scale[:, None]
    assert (root @ root.T - shifted).abs().max() < 1e-14
