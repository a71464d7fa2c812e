"""Telling when the functions' own errors leave nothing more to gain."""

import numpy as np

from .convergence import NOISE_SAMPLES, ROUNDING, is_as_precise_as_possible
from .problem.arrays import norm
from .state import Run

# A smooth function's defect seldom reaches this share of its bend.
_ROUGH_DEFECT = 0.25
# The test for noise is a step of this share of the proposed one. Any step that is this share of the
# latest ones serves as well, if it is among this many.
TEST_STEP, _SHORT_STEP, _LATEST = 1e-3, 0.03, 20
# Noise changes the gradient over a short step by at least this share of what it does over the rest.
_SAME_CHANGE = 0.25


def is_reached(run: Run) -> bool:
    return _seems_noisy(run) and bool(_short_step_is_noisy(run))


def needs_test(run: Run) -> bool:
    """A narrow curved valley also seems noisy, but is smooth at close range."""
    return _seems_noisy(run) and _short_step_is_noisy(run) is None


def _seems_noisy(run: Run) -> bool:
    """Whether the latest steps gained nothing, and their values and gradients disagree."""
    latest = run.history[-NOISE_SAMPLES:]
    if run.settings.tol or run.settings.noisy or len(run.history) <= NOISE_SAMPLES + 1:
        return False
    origins = [each.origin for each in latest if each.finite and each.origin is not None]
    residuals = [each.scaled_residual for each in run.optimality]
    if len(origins) < NOISE_SAMPLES or min(residuals[-NOISE_SAMPLES:]) < residuals[origins[0]] / 2:
        return False
    pairs = [each.defects(run.history[i]) for each, i in zip(latest, origins, strict=True)]
    defects, bends = abs(np.array(pairs) @ run.lagrangian_weights(run.at_centre.multipliers)).T
    return (defects >= _ROUGH_DEFECT * bends).mean() >= 1 / 2 and is_as_precise_as_possible(run)


def _short_step_is_noisy(run: Run) -> bool | None:
    """Whether a much shorter step changed the gradient about as much; ``None`` if there is none."""
    weights, pairs = run.lagrangian_weights(run.at_centre.multipliers), run.latest_steps(_LATEST)
    lengths = np.array([norm(run.scaled_step(*pair)) for pair in pairs])
    changes = norm(
        np.array([weights @ (run.scaled_gradients(a) - run.scaled_gradients(b)) for a, b in pairs])
    )
    short = np.flatnonzero(lengths <= _SHORT_STEP * np.median(lengths[-NOISE_SAMPLES:]))
    if np.median(lengths[-NOISE_SAMPLES:]) <= ROUNDING * run.distance_from_origin:
        return True
    if not len(short):
        return None
    return bool(changes[short[-1]] >= _SAME_CHANGE * np.median(changes[-NOISE_SAMPLES:]))
