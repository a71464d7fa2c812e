"""A few of the benchmark's problems, against the minima that Hock and Schittkowski published."""

import pytest
from cutest import solve

MINIMA = {
    "HS22": 1.0,
    "HS55": 20 / 3,
    "HS96": 0.015619514,
    "HS106": 7049.248,
    "HS109": 5362.06928,
    "HS118": 664.82045,
    "ROSENBR": 0.0,
}


@pytest.mark.parametrize("solver", ["Ours", "Ours, random units"])
@pytest.mark.parametrize("name", MINIMA)
def test_the_minimum_is_found_and_reported(name, solver):
    record = solve(name, solver, seed=0)
    assert record.reason in ("converged", "precision")
    assert not record.is_false
    assert record.best(1e-6) == pytest.approx(MINIMA[name], rel=1e-5, abs=1e-12)
