import numpy as np
import pytest
import scipy.sparse
import torch
from constrained_problems import CONSTRAINED
from functions import Recorded, bowl, rosenbrock
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, lsq_linear

from gpytorch_precon import Optimizer, minimize
from gpytorch_precon.optim.problem.qp import Polyhedron


@pytest.mark.parametrize("problem", CONSTRAINED, ids=lambda problem: problem.objective.name)
def test_the_kkt_residual_is_met_by_an_independent_measure(problem):
    function, box = Recorded(problem.objective), problem.bounds
    result = minimize(
        function,
        problem.objective.start,
        jac=True,
        tol=1e-8,
        bounds=box,
        constraints=problem.constraints,
    )
    assert result.success
    assert problem.kkt_residual(result.x) <= 1.01e-8
    assert ((box.lb <= function.points) & (function.points <= box.ub)).all()


@settings(max_examples=12)
@given(seed=st.integers(0, 10_000), d=st.integers(1, 6))
def test_bounded_least_squares_equals_scipys(seed, d):
    generator = np.random.default_rng(seed)
    A, b = generator.normal(size=(d + 3, d)), 3 * generator.normal(size=d + 3)
    lower, upper = -generator.random(d), generator.random(d)
    function = Recorded(lambda x: (np.square(A @ x - b).sum() / 2, A.T @ (A @ x - b)))
    result = minimize(
        function, generator.normal(size=d), jac=True, bounds=Bounds(lower, upper), tol=1e-10
    )
    assert result.success
    assert result.x == pytest.approx(lsq_linear(A, b, (lower, upper), "bvls").x, abs=1e-8)
    assert ((lower <= function.points) & (function.points <= upper)).all()


@given(seed=st.integers(0, 10_000), d=st.integers(2, 6), m=st.integers(1, 10))
def test_the_projection_satisfies_its_optimality_conditions(seed, d, m):
    generator = np.random.default_rng(seed)
    rows, inside = generator.normal(size=(m, d)), generator.normal(size=d)
    widths = generator.random((2, m)) * (np.arange(m) > seed % 2 - 1)
    polyhedron = Polyhedron(rows, rows @ inside - widths[0], rows @ inside + widths[1])
    point = 5 * generator.normal(size=d)
    nearest, sides = polyhedron.project(point)
    assert polyhedron.violation(nearest).max() < 1e-11
    normals = (sides[:, None] * rows).T
    multipliers = np.linalg.lstsq(normals, nearest - point)[0]
    assert normals @ multipliers == pytest.approx(nearest - point, abs=1e-9)
    assert (multipliers[widths[0] > 0] > -1e-9).all()


def test_fixed_variables_never_move():
    function = Recorded(bowl)
    result = minimize(function, [0, 0, 0], jac=True, bounds=[(2, 2), (None, None), (-1, 0.25)])
    assert result.x == pytest.approx([2, 0.5, 0.25], abs=1e-7)
    assert {point[0] for point in function.points} == {2}
    frozen = minimize(bowl, [0, 0], jac=True, bounds=[(1, 1), (2, 2)])
    assert (frozen.success, frozen.nfev, list(frozen.x)) == (True, 1, [1, 2])


def test_linear_constraints_hold_at_every_evaluation_even_if_redundant():
    A = np.array([[1.0, 1, 1], [2, 2, 2], [1, -1, 0]])
    constraint = LinearConstraint(scipy.sparse.csr_array(A), [1, 2, 0.3], [1, 2, np.inf])
    function = Recorded(rosenbrock)
    result = minimize(function, [-3, 2, 5], jac=True, constraints=constraint, tol=1e-10)
    assert result.success
    assert np.array(function.points) @ A[0] == pytest.approx(1, abs=1e-12)
    assert (np.array(function.points) @ A[2] >= 0.3 - 1e-12).all()


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(lambda x: x @ x, 2, 2, jac=lambda x: 2 * x),
        NonlinearConstraint(lambda x: [x @ x, x[0]], [0, -5], [2, 5]),
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (2,)},
    ],
)
@pytest.mark.parametrize("x0", [[0.0, 0.0], [30.0, -7.0]])
def test_a_linear_objective_on_a_circle_in_each_of_scipys_forms(constraint, x0):
    result = minimize(
        lambda x: (x.sum(), np.ones(2)), x0, jac=True, constraints=constraint, tol=1e-9
    )
    assert result.success
    assert result.x == pytest.approx([-1, -1], abs=1e-8)
    assert result.maxcv <= 1e-9


def test_torch_constraints_use_autograd():
    circle = {"type": "eq", "fun": lambda x: torch.dot(x, x) - 2}
    result = minimize(torch.sum, torch.tensor([1.0, -0.5]), constraints=circle, tol=1e-12)
    assert result.x == pytest.approx([-1, -1], abs=1e-11)


def test_constraint_values_can_be_told():
    optimizer = Optimizer([1, -0.5], constraints={"type": "eq"}, tol=1e-10)
    while (x := optimizer.ask()) is not None:
        optimizer.tell(x, x.sum(), [1, 1], constraints=[(x @ x - 2, 2 * x)])
    assert optimizer.result().x == pytest.approx([-1, -1], abs=1e-9)


def test_infeasible_constraints_are_no_success():
    impossible = {"type": "eq", "fun": lambda x: x @ x + 1, "jac": lambda x: 2 * x}
    result = minimize(bowl, [1, 2], jac=True, constraints=impossible)
    assert (result.success, result.reason) == (False, "infeasible")
