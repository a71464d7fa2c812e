"""Noticing gradients that contradict their values, and naming the likely cause.

Between two near points, the trapezoid rule on the gradients should give the rise of the value.
Noise and roughness spoil that too, so a miss alone proves nothing. It counts only if a simple
correction of the gradients removes it, or if both values and gradients are too smooth to excuse it.
No model is involved, so a bad fit can neither cause nor hide a warning.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import fdtrc

from ..inference.data import KnownNoise, Observations

_FEWEST_POINTS = 5  # Fewer cannot tell a contradiction from chance.
_FEWEST_TO_JUDGE_SMOOTHNESS = 8  # A smoother needs this many to predict anything.
_MOST_POINTS = 150  # More would only cost time.
_NEIGHBOURS = 3  # The trapezoid rule is poor on the longer steps to further ones.
# The chance that a correction explains unrelated data this well.
_SIGNIFICANCE = 1e-3
# Honest data leans towards the right sign, so the wrong one needs less evidence.
_SIGNIFICANCE_OF_REVERSAL = 1e-2
# A needless parameter seldom removes more than this many times the residual variance.
_CHANCE_GAIN = 3.0
# The trapezoid rule's own error, as a share of the change of slope along a step.
_TRAPEZOID_ERROR = 0.13
# The squared misses must be this many times what noise and roughness can account for.
# benchmarks/contradictions.py measures how it trades false alarms against missed mistakes.
_MARGIN = 6.0
# Misses below this share of the rises are the ordinary error of a solver or of differences.
_HARMLESS = 0.03
# A correction with more parameters must leave this share of the miss or less to be preferred.
_CLEARLY_BETTER = 0.25
# The grid on which each column's best smoother is sought.
_LENGTHSCALES = (0.1, 0.2, 0.4, 0.8, 1.6)  # In units of the data's extent.
_RIDGES = (1e-8, 1e-5, 1e-3, 1e-1, 1.0)  # In units of the column's variance.

_REVERSED = (
    "They have the opposite sign. Was the value negated for maximization but not the gradient, or "
    "were forces given for gradients? Negate the gradient's columns."
)
_ADVICE = (
    "train_Y[..., 0] is the value, and the other columns are its derivatives along train_X as it "
    "is given. If they are right, declare their error in train_Yvar or filter this warning."
)


@dataclass(frozen=True)
class _Sample:
    """n points with a value and a whole gradient. ``Y`` and ``noise`` are ``n x (d+1)``."""

    X: np.ndarray
    Y: np.ndarray
    noise: np.ndarray

    @property
    def squared_distances(self) -> np.ndarray:
        unit = self.X / np.ptp(self.X, axis=0)
        return cdist(unit, unit, "sqeuclidean") / unit.shape[1]


class _Steps:
    """The steps from each point to its nearest ones, weighted so that no long one dominates."""

    def __init__(self, sample: _Sample) -> None:
        distances, self.points = sample.squared_distances, len(sample.X)
        nearest = np.argsort(np.where(distances > 0, distances, np.inf))[:, :_NEIGHBOURS]
        is_pair = np.zeros(distances.shape, bool)
        is_pair[np.arange(self.points)[:, None], nearest] = True
        self._start, self._end = np.triu(is_pair | is_pair.T).nonzero()
        lengths = distances[self._start, self._end]
        self.is_short = lengths <= np.median(lengths)
        before, after = sample.Y[self._start], sample.Y[self._end]
        steps = sample.X[self._end] - sample.X[self._start]
        sizes = np.sqrt(((before[:, 1:] * steps) ** 2 + (after[:, 1:] * steps) ** 2).sum(1))
        self._weights = 1 / np.maximum(sizes / (np.median(sizes) or np.inf), 1)
        self.steps = self._weights[:, None] * steps
        self.rises = self._weights * (after[:, 0] - before[:, 0])
        # Each input's part of the trapezoid rule.
        self.terms = (before[:, 1:] + after[:, 1:]) / 2 * self.steps
        self.misses = self.rises - self.terms.sum(1)
        bends = np.square((after[:, 1:] - before[:, 1:]) * self.steps).sum(1)
        self.truncation = _TRAPEZOID_ERROR**2 * bends
        self.declared = self.variances_from(sample.noise)

    def variances_from(self, noise: np.ndarray) -> np.ndarray:
        """The variance of each miss, under independent errors of variance ``n x (d+1)``."""
        both = noise[self._start] + noise[self._end]
        return self._weights**2 * both[:, 0] + (both[:, 1:] * self.steps**2).sum(1) / 4


@dataclass(frozen=True)
class _Correction:
    """A regression of the rises on the gradients, and the sum of squares that it leaves."""

    cause: str
    left: float
    # What it could gain on gradients that are right.
    by_chance: float
    by_truncation: float
    reverses: bool


def find_contradiction(data: Observations, is_biased: bool = False) -> str | None:
    """A message, if the gradients of any batch member contradict its values.

    A model that ``is_biased`` accounts for all but a wrong sign.
    """
    if data.layout.components == 1:
        return None
    noise = (data.noise or KnownNoise.nowhere(data.Y)).variances
    # Values near a large offset differ by their rounding, which is noise like any other.
    noise = noise + (torch.finfo(data.Y.dtype).eps * data.Y).square().nan_to_num(0, 0)
    X, Y, variances = (
        tensor.detach().expand(*data.batch_shape, -1, -1).cpu().double().numpy()
        for tensor in (data.X, data.Y, noise)
    )
    for member in np.ndindex(*data.batch_shape):
        sample = _select_usable(X[member], Y[member], variances[member])
        cause = None if sample is None else _find_cause(sample)
        if cause and (not is_biased or cause == _REVERSED):
            where = f" of batch member {member}" if member else ""
            return f"The gradients in train_Y{where} contradict the values. {cause} {_ADVICE}"
    return None


def _select_usable(X: np.ndarray, Y: np.ndarray, noise: np.ndarray) -> _Sample | None:
    complete = ~np.isnan(Y[:, _varying_columns(X)]).any(1)
    rows = np.flatnonzero(complete)[np.sort(np.unique(X[complete], axis=0, return_index=True)[1])]
    if len(rows) < _FEWEST_POINTS:
        return None
    if len(rows) > _MOST_POINTS:
        # At random, since every k-th row of a grid can hold an input fixed.
        rows = np.random.default_rng(0).choice(rows, _MOST_POINTS, replace=False)
    columns = _varying_columns(X[rows])
    # In units of the spread of the values, no square below can overflow.
    unit = np.ptp(Y[rows, 0]) or 1.0
    return _Sample(
        X[rows][:, columns[1:]], Y[rows][:, columns] / unit, noise[rows][:, columns] / unit / unit
    )


def _varying_columns(X: np.ndarray) -> np.ndarray:
    """Of Y: the value, and the derivatives along inputs that are not constant."""
    return np.concatenate([[True], (X[0] != X).any(0)])


def _find_cause(sample: _Sample) -> str | None:
    """The likely cause of a contradiction, or ``None`` if there is no clear one."""
    steps = _Steps(sample)
    missed, total = (np.square(part).sum() for part in (steps.misses, steps.rises))
    if total == 0 or missed <= _HARMLESS**2 * total + steps.declared.sum():
        return None
    best = _best_correction(steps, total)
    if best is not None:
        # Noise in the gradients also seems to call for a correction, which shrinks them. Its gain
        # follows from the share of the rises that stays unexplained.
        unexplained = best.left / total
        shrinks = total - best.left < np.square(steps.terms.sum(1)).sum()
        from_noise = best.left * unexplained / (1 - unexplained) if shrinks else 0
        excusable = from_noise + best.by_chance + best.by_truncation + steps.declared.sum()
        if best.reverses or missed - best.left > _MARGIN * excusable:
            return best.cause
    if steps.points < _FEWEST_TO_JUDGE_SMOOTHNESS:
        return None
    excess = steps.misses**2 - _MARGIN * (steps.truncation + steps.declared)
    # Most data needs no further excuse, and is spared the smoothing.
    if np.median(excess) <= 0:
        return None
    if np.median(excess - _MARGIN * steps.variances_from(_unpredictable(sample))) > 0:
        return (
            "Both are smooth, yet no rescaling reconciles them. The columns may be other "
            "objectives (give each its own model), be in another order than the inputs, or have "
            "missed the chain rule of a transform."
        )
    return None


def _best_correction(steps: _Steps, total: float) -> _Correction | None:
    """The simplest correction that explains the rises beyond chance, if any does."""
    whole, shift = steps.terms.sum(1, keepdims=True), steps.steps.sum(1, keepdims=True)
    best = None
    for describe, features in (
        (_describe_factor, whole),
        (_describe_shift, np.hstack([whole, shift])),
        (_describe_factors, steps.terms),
        (_describe_shifts, np.hstack([steps.terms, steps.steps])),
    ):
        count = features.shape[1]
        # The steps share their points, so no more than this many are independent.
        freedom = steps.points - 1 - count
        if freedom < 2:
            continue
        norms = np.linalg.norm(features, axis=0)
        norms[norms == 0] = 1
        factors = np.linalg.lstsq(features / norms, steps.rises)[0] / norms
        left = max(np.square(steps.rises - features @ factors).sum(), total * np.finfo(float).eps)
        chance = fdtrc(count, freedom, max(total - left, 0) / count / (left / freedom))
        left = min(left * (steps.points - 1) / freedom, total * (1 - _SIGNIFICANCE))
        reverses = count == 1 and factors[0] < 0
        significant = chance < (_SIGNIFICANCE_OF_REVERSAL if reverses else _SIGNIFICANCE)
        if not significant or (best is not None and left >= _CLEARLY_BETTER * best.left):
            continue
        # Long steps across a peak all miss the same way, but right gradients fit the short ones.
        mended = abs(steps.rises - features @ factors) < abs(steps.misses)
        if mended[steps.is_short].mean() > 1 / 2:
            by_chance = _CHANCE_GAIN * count * left / freedom
            # The rule's own error tends to stretch or shrink the rises, and seldom to shift them.
            stretch = min(abs(1 - factors[0]), 1) if describe is _describe_shift else 1
            by_truncation = stretch * steps.truncation.sum()
            best = _Correction(describe(factors), left, by_chance, by_truncation, reverses)
    return best


def _describe_factor(factors: np.ndarray) -> str:
    if factors[0] < 0:
        return _REVERSED
    return (
        f"They would agree if multiplied by about {factors[0]:.2g}. Were the inputs or the values "
        "rescaled without the chain rule? Pass all in the same units; the model scales them "
        "itself. If the solver's gradients are off by such a factor, pass biased_gradients=True."
    )


def _describe_factors(factors: np.ndarray) -> str:
    listed = ", ".join(f"{factor:.2g}" for factor in factors)
    return (
        f"They would agree if their columns were multiplied by about {listed}. Were the inputs "
        "rescaled without the chain rule? Pass all in the same units; the model scales them itself."
    )


def _describe_shift(factors: np.ndarray) -> str:
    return (
        "They would agree after a shift and a rescaling. Was train_Y standardized as a whole, "
        "without the chain rule? Pass it as it was computed; the model scales it itself."
    )


def _describe_shifts(factors: np.ndarray) -> str:
    return (
        "They would agree after a shift and a rescaling of each column. Was train_Y standardized "
        "by column, without the chain rule, or are its columns other objectives?"
    )


def _unpredictable(sample: _Sample) -> np.ndarray:
    """For each entry, the variance that a smoother of its own column cannot predict.

    It bounds both the noise and the detail that falls between the points.
    """
    centred = sample.Y - sample.Y.mean(0)
    # The constant lets each left-out fit find its own mean.
    kernels = 1 + np.exp(-sample.squared_distances / (2 * np.square(_LENGTHSCALES))[:, None, None])
    eigenvalues, axes = np.linalg.eigh(kernels)
    ridges = np.reshape(_RIDGES, (-1, 1, 1, 1))
    inverses = axes / (eigenvalues[:, None] + ridges) @ axes.swapaxes(-2, -1)
    errors = np.square(inverses @ centred / inverses.diagonal(0, -2, -1)[..., None]).mean(-2)
    return np.broadcast_to(errors.min((0, 1)), sample.Y.shape)
