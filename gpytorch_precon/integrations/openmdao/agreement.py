"""Whether the model, as it is now, agrees with what a run has stored."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import LinearConstraint

from ...optim.checkpoint import StoredRun
from ...optim.problem.arrays import EPS, nonzero, norm
from ...optim.problem.problem import Evaluation

# A linear constraint may be missed by this share of its terms, since its matrix may be differenced.
LINEAR_TOLERANCE = 1e-6
# A solver that starts from other states ends elsewhere within its tolerance. So two analyses of one
# design may differ by this share of a value's size, even if the run has shown no error.
_VALUE_SHARE = 1e-3
_GRADIENT_SHARE = 1e-2  # Derivatives lose more digits to a solver's tolerance than values do.
_ERROR_FACTOR = 10  # They may also differ by this many times the usual error that the run shows.
_ERROR_WITNESSES = 10  # That error is read from this many of the nearest evaluations.
_SIZE_WITNESSES = 3  # Sizes are read from the designs within x's own size, or at least this many.
_ROUND_TRIP = (
    64 * EPS
)  # What scalers and units may do to a design, on its way to the model and back.


def is_part_of(stored: StoredRun, x: np.ndarray, offsets: np.ndarray) -> bool:
    """Whether x is a design at which the stored run may have left the model.

    ``offsets`` is the scaled design of a model at zero, whose rounding x shares.
    """
    designs = [stored.x0, *(each.x for each in stored.evaluations)]
    designs += [] if stored.pending is None else [stored.pending]
    slack = _ROUND_TRIP * (abs(x) + abs(offsets))
    return any(each.shape == x.shape and (abs(each - x) <= slack).all() for each in designs)


def prefer_stored(new: LinearConstraint, stored: StoredRun, x: np.ndarray) -> LinearConstraint:
    """Give the stored linear constraints if ``new``, read at x, differs only by its own error."""
    old = stored.linear
    if old.rows.shape != new.A.shape:
        return new
    lengths = nonzero(abs(x))
    slack = LINEAR_TOLERANCE * abs(old.rows) @ lengths
    limits = np.array([old.lower, old.upper])
    is_same = (abs(new.A - old.rows) @ lengths <= slack).all() and np.isclose(
        [new.lb, new.ub], limits, rtol=LINEAR_TOLERANCE, atol=slack
    ).all()
    return LinearConstraint(old.rows, old.lower, old.upper) if is_same else new


def find_disagreement(
    new: Evaluation,
    old: Evaluation,
    history: Sequence[Evaluation],
    names: Sequence[str],
    compares_slopes: bool,
) -> str:
    """Describe how two evaluations of one design differ beyond the run's errors, if they do.

    ``names`` has one for each value.
    """
    finite = [each for each in history if each.finite]
    nearest = sorted(finite, key=lambda each: norm(each.x - old.x))
    within = sum(norm(each.x - old.x) <= norm(old.x) for each in nearest)
    nearby = nearest[: max(within, 1 + _SIZE_WITNESSES)]

    # A value of zero has no size of its own, so its terms and its changes nearby count too.
    # Changes that its slopes do not show are of second order, and so is their share.
    changes = [_VALUE_SHARE * abs(each.values - old.values) for each in nearby]
    sizes = np.max([abs(old.values), abs(old.gradients) @ abs(old.x), *changes], axis=0)
    # Curvature explains a defect of up to half the bend. An error shows in most steps, while one
    # long step over a hill can have any defect.
    steps = [each.defects(old) for each in nearest[1 : 1 + _ERROR_WITNESSES]]
    excesses = [abs(defect) - abs(bend) / 2 for defect, bend in steps]
    errors = np.maximum(old.rounding, np.median(excesses, axis=0) if steps else 0)
    differs = abs(new.values - old.values) > _VALUE_SHARE * sizes + _ERROR_FACTOR * errors
    if differs.any():
        row = differs.argmax()
        return f"{names[row]} was {old.values[row]:.6g} and is {new.values[row]:.6g}, as scaled"
    if not compares_slopes:
        return ""

    # Each derivative is weighed by how far its variable went, which removes the units.
    reach = np.max([abs(each.x - old.x) for each in nearby], axis=0)
    reach = reach if reach.any() else nonzero(abs(old.x))
    slopes = np.max([abs(each.gradients) @ reach for each in nearby], axis=0)
    slack = np.maximum(_GRADIENT_SHARE * slopes, _VALUE_SHARE * sizes) + _ERROR_FACTOR * errors
    differs = abs(new.gradients - old.gradients) @ reach > slack
    return f"the derivatives of {names[differs.argmax()]} differ" if differs.any() else ""
