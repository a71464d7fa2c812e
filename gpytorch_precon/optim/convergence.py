"""The evidence that a point is a minimum, in each variable's own scale.

No test here adds the slopes of different variables, so no steep one can hide a gentle one.
"""

from dataclasses import dataclass

import numpy as np

from .problem.arrays import EPS, nonzero, norm
from .problem.evaluation import Evaluation
from .problem.optimality import optimality_at
from .state import Run

# Each derivative must fall to this share of the largest that it has been.
_SLOPE_TOLERANCE = 1e-8
# Where no step helps any more: the usual price of a solver's tolerance or of finite differences.
TOLERATED_ERROR = 1e-6
# The distance left to go must be this share of the way gone; at a flat minimum, the second share.
_DISTANCE_TOLERANCE, _FLAT_DISTANCE = 1e-8, 1e-5
# Each derivative's response is read from this many of the latest evaluations.
_CURVATURE_SAMPLES = 3
# A step is slow if the slope that it leaves is this share of its change.
_SLOW = 0.1
# Only a step this much shorter than the way gone shows the curvature at the best point.
_LOCAL_STEP = 1e-3
# SciPy's default, in the user's units.
_SCIPY_TOLERANCE = 1e-5
# A constraint counts as met, or as active, within these scaled distances of its limit.
_FEASIBLE, _ACTIVE = 1e-11, 1e-9
# What cancels to this share of its terms is zero, even with a differenced Jacobian.
_CANCELLED = 1e-9
# What falls to this share of its size is rounding.
ROUNDING = 1e3 * EPS
# The multipliers leave this share of the gradient in the variables that their constraints hold.
_MULTIPLIER_ERROR = 1e-10
# Multipliers may raise the reference for a derivative to this many times the whole gradient.
_LARGEST_TERM = 10
# Noise is judged on this many of the latest evaluations. It must be below this share of the slopes.
NOISE_SAMPLES, _LARGEST_NOISE = 6, 1e-3
# Noise leaves a derivative of up to this many times its median scatter.
_SCATTERS = 4


def is_feasible(run: Run, distance: float = _FEASIBLE) -> bool:
    """Whether each nonlinear constraint is met, to a scaled distance or to its rounding."""
    allowed = distance * min(run.extent, 1) * run.units.functions[1:] + run.best.rounding[1:]
    return bool((run.problem.violations(run.best.values) <= allowed).all())


@dataclass(frozen=True, eq=False)
class Slopes:
    """The Lagrangian's scaled derivatives at the best point, and what to measure them against.

    Attributes:
        sizes: Their absolute values, less what the rounding of the multipliers leaves.
        terms: The size of what cancels in each.
        largest: The largest that each has been.
        weights: The Lagrangian's weights on the functions.
    """

    run: Run
    sizes: np.ndarray
    terms: np.ndarray
    largest: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, run: Run, within: float = _ACTIVE) -> "Slopes":
        problem, scales = run.problem, run.units.variables
        within = within * min(run.extent, 1) + EPS * run.distance_from_origin
        at = optimality_at(problem, run.best, scales, within)
        general = slice(len(at.multipliers) - len(problem.bounded))
        rows = abs(problem.linearized(run.best).rows[general] * scales)
        own, constraints = (
            abs(run.scaled_gradients(run.best)[0]),
            abs(at.multipliers[general]) @ rows,
        )
        coupled = norm(own[constraints > 0])
        terms = own + np.minimum(constraints, _LARGEST_TERM * coupled)
        active = rows[at.multipliers[general] != 0]
        shares = (active / nonzero(norm(active))[:, None]).sum(0)
        sizes = np.maximum(abs(at.gradient) - _MULTIPLIER_ERROR * coupled * shares, 0)
        weights = run.lagrangian_weights(at.multipliers)
        largest = np.max([terms, *(abs(run.scaled_gradients(e)[0]) for e in run.centres())], 0)
        return cls(run, sizes, terms, largest, weights)

    def change_to(self, other: Evaluation) -> np.ndarray:
        run = self.run
        return self.weights @ (run.scaled_gradients(other) - run.scaled_gradients(run.best))

    def recent(self) -> list[Evaluation]:
        run = self.run
        return [run.history[i] for i in run.usable() if i != run.centre][-NOISE_SAMPLES:]

    def _curvatures(self) -> np.ndarray:
        """For each recent point, each derivative's change over the distance to it: ``k x d``."""
        pairs = [(each, norm(self.run.scaled_step(each))) for each in self.recent()]
        found = [abs(self.change_to(each)) / length for each, length in pairs if length > 0]
        return np.reshape(found, (-1, len(self.sizes)))

    def are_small(self) -> bool:
        """Whether each has fallen far below its own past.

        One that was always small may instead be small beside the others, if it has also been
        changing by more than its size, as a variable that is left behind would not.
        """
        changes = np.max([0 * self.sizes, *(abs(self.change_to(e)) for e in self.recent())], 0)
        reference = np.where(changes > 2 * self.sizes, self.largest.max(initial=0), self.largest)
        return bool((self.sizes <= _SLOPE_TOLERANCE * reference).all())

    def vanish(self) -> bool:
        return bool((self.sizes <= _CANCELLED * self.terms).all())

    def leave_little(self) -> bool:
        """Whether the latest step's curvature shows the minimum to be at hand.

        After a steep start, a small share of the first slope can still be a large slope.
        """
        run, succeeded = self.run, self.run.history[-1] is self.run.best
        other = run.history[run.best.origin or 0] if succeeded else run.history[-1]
        if other is run.best or not other.finite or other.outlier:
            return False
        slope, change = norm(self.sizes), norm(self.change_to(other))
        length = norm(run.scaled_step(other))
        # A variable that was left behind keeps its slope, however the others' change.
        curvatures = np.max(self._curvatures()[-_CURVATURE_SAMPLES:], 0, initial=0)
        distance = max(length * slope / change, np.nan_to_num(self.sizes / curvatures).max())
        gain, value = slope * distance, abs(run.best.values[0])
        fall, travel = (
            abs(run.first.values[0] - run.best.values[0]),
            norm(run.scaled_step(run.first)),
        )
        if length <= _LOCAL_STEP * travel:
            # At a flat minimum the distance shrinks slowly, long after the value has stopped.
            is_slow = slope >= _SLOW * change
            is_flat = is_slow and distance <= _FLAT_DISTANCE * travel and gain <= EPS * fall
            return bool(distance <= _DISTANCE_TOLERANCE * travel or is_flat or gain <= EPS * value)
        defect, bend = (abs(self.weights @ each) for each in run.best.defects(other))
        has_landed = slope <= ROUNDING * change and defect <= TOLERATED_ERROR * bend
        # A function that only decays has no minimum to get near. Nothing but its size tells it
        # from the steep flank of one that has.
        has_decayed = gain <= EPS**2 * fall and run.residual <= _SCIPY_TOLERANCE
        return succeeded and bool(has_landed or has_decayed or gain <= EPS * value)

    def noise(self) -> np.ndarray:
        """What each derivative scatters by among the latest points, if that can be noise."""
        run, recent = self.run, self.recent()
        lengths = [norm(run.scaled_step(each)) for each in recent]
        if len(recent) < 2 or np.median(lengths) > _LOCAL_STEP * run.extent:
            return 0 * self.sizes
        scatter = np.median([abs(self.change_to(each)) for each in recent], 0)
        return _SCATTERS * scatter * (norm(scatter) <= _LARGEST_NOISE * norm(self.largest))

    def are_noise(self) -> bool:
        """Whether each is within its noise, or within the error that is tolerated."""
        tolerated = TOLERATED_ERROR * self.local_reference()
        return bool((self.sizes <= np.maximum(self.noise(), tolerated)).all())

    def local_reference(self) -> np.ndarray:
        """The size of each derivative near the end, which a steep start does not inflate."""
        run = self.run
        extent = max(run.distance_from_origin, norm(run.scaled_step(run.first)))
        curvatures = self._curvatures()
        local = np.median(curvatures, 0) * extent + self.terms if len(curvatures) else np.inf
        return np.minimum(norm(self.largest), local)


def has_converged(run: Run) -> bool:
    """The default test."""
    if not is_feasible(run):
        return False
    slopes = Slopes.of(run)
    return slopes.vanish() or (slopes.are_small() and slopes.leave_little())


def default_tolerance_under_noise(run: Run) -> float:
    """For the estimated optimality, in the user's units: small beside even the gentlest slope."""
    first = next(at.residual for at in run.optimality if np.isfinite(at.residual))
    slopes = np.max([abs(each.gradients[0, run.problem.free]) for each in run.centres()], 0)
    gentlest = slopes.min(where=slopes > 0, initial=np.inf)
    return min(_SLOPE_TOLERANCE * first, TOLERATED_ERROR * gentlest, _SCIPY_TOLERANCE)


def is_as_precise_as_possible(run: Run) -> bool:
    """For a run that cannot go on: whether that is because it has arrived."""
    return is_feasible(run, TOLERATED_ERROR) and Slopes.of(run, TOLERATED_ERROR).are_noise()
