"""The paper's summary table. Each cell is a verdict, and the measurement that gave it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .maps import factorized_matrix, ten_point_design, unconstrained_fit
from .rivals import condition_number
from .runs import MAX_COND, METHODS

Cell = tuple[str, str]
Maps = dict[str, dict[str, dict[str, Any]]]


def _verdict(holds: bool) -> str:
    return "yes" if holds else "no"


def _check_bound(maps: list[dict[str, Any]], allow_diagonal: bool) -> Cell:
    conditions = np.array([each["condition"] for each in maps])
    evidence = f"largest κ {conditions.max():.1e}"
    if allow_diagonal and conditions.max() > MAX_COND:
        correlated = ~np.array([each["diagonally_dominant"] for each in maps])
        on_diagonal = (conditions * correlated).diagonal(axis1=1, axis2=2).max()
        if on_diagonal <= MAX_COND:
            return (
                "if γ₁ = … = γ_d",
                f"{evidence}; {on_diagonal:.1e} where γ₁ = γ₂, short of diagonal dominance",
            )
    return _verdict(conditions.max() <= MAX_COND), evidence


def _check_unconstrained_fit(method: str) -> Cell:
    """Fit with no constraint, to the ten points in several units of the second input."""
    X, Y = ten_point_design()
    conditions = []
    for unit in (1.0, 1e-2, 1e-4):
        units = X.new_tensor([1, 1, unit])
        model = unconstrained_fit(method, "Gaussian", X * units[1:], Y / units)
        conditions.append(condition_number(factorized_matrix(model)[0]).item())
    return _verdict(max(conditions) <= MAX_COND), f"κ up to {max(conditions):.1e} at the maximum"


def _check_collocation(method: str) -> Cell:
    X, Y = (torch.cat([tensor, tensor[:1]]) for tensor in ten_point_design())
    try:
        mean = unconstrained_fit(method, "Gaussian", X, Y).posterior(X).mean[:, 0]
    except ValueError:
        return "no", "a duplicate is refused"
    error = ((mean - Y[:, 0]).abs().max() / Y[:, 0].std()).item()
    return _verdict(error < 1e-2), f"relative error {error:.0e} with a duplicate"


def _check_depth(method: str, records: list[dict[str, Any]]) -> Cell:
    deep = [min(run["optimality"]) < 1e-8 for run in records if run["method"] == method]
    return _verdict(all(deep)), f"{sum(deep)} of {len(deep)} runs"


def _check_correlation(method: str) -> Cell:
    matrix, nugget = factorized_matrix(unconstrained_fit(method, "Gaussian", *ten_point_design()))
    distance = (matrix.diagonal() - nugget - 1).abs().max().item()
    return _verdict(distance < 1e-14), f"diagonal off 1 by {distance:.0e}"


def summary_table(maps: Maps, records: list[dict[str, Any]]) -> dict[str, dict[str, Cell]]:
    others = [panels for kernel, panels in maps.items() if kernel != "Gaussian"]
    checks: dict[str, Callable[[str], Cell]] = {
        "κ ≤ κ_max for all γ": lambda method: _check_bound([maps["Gaussian"][method]], True),
        "Constraint-free hyperparameter optimization": _check_unconstrained_fit,
        "Nodes can be collocated": _check_collocation,
        "Deep convergence: optimality < 1e-8": lambda method: _check_depth(method, records),
        "Provides a correlation matrix": _check_correlation,
        "Bounded κ for other kernels": lambda method: _check_bound(
            [each[method] for each in others], False
        ),
    }
    return {claim: {method: check(method) for method in METHODS} for claim, check in checks.items()}


def as_markdown(table: dict[str, dict[str, Cell]]) -> str:
    rows = [["Property", *METHODS], ["---"] * (1 + len(METHODS))]
    for claim, cells in table.items():
        rows.append([claim, *(f"{verdict} ({evidence})" for verdict, evidence in cells.values())])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
