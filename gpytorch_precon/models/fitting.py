"""Maximum likelihood from several starts, behind ``fit_gpytorch_mll``."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from .profile_likelihood import ProfileLikelihood

if TYPE_CHECKING:
    from .gp import GradientEnhancedGP

# As multiples of the sizes in the data.
_LENGTHSCALE_GUESSES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# For (value, gradient): exact data, inexact gradients, and noise in both.
_NOISE_GUESSES = ((1e-7, 1e-7), (1e-5, 1e-2), (1e-2, 1e-2))
# How far each start goes, before only the best goes on.
_TRIAL_ITERATIONS, _TRIAL_FTOL = 25, 1e-6
_RETRY_OPTIONS = {
    "max_attempts",
    "pick_best_of_all_attempts",
    "warning_handler",
    "caught_exception_types",
}


def fit_mll(
    mll: ExactMarginalLogLikelihood,
    closure: Callable[..., Any] | None = None,
    closure_kwargs: dict[str, Any] | None = None,
    optimizer: Callable[..., Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    **retries: Any,
) -> ExactMarginalLogLikelihood:
    """``fit_gpytorch_mll`` for our model. A user's own closure or optimizer is run as given."""
    if type(mll) is not ExactMarginalLogLikelihood:
        raise ValueError(f"mll must be an ExactMarginalLogLikelihood; got {type(mll).__name__}.")
    # BoTorch retries after a failed factorization, which cannot happen here.
    if unknown := retries.keys() - _RETRY_OPTIONS:
        raise ValueError(f"fit_gpytorch_mll got unknown arguments {sorted(unknown)}.")
    mll.train()
    settings = optimizer_kwargs or {}
    if closure is not None or optimizer is not None:
        if closure is not None:
            closure = partial(closure, **(closure_kwargs or {}))
        (optimizer or fit_gpytorch_mll_scipy)(mll, closure=closure, **settings)
        return mll.eval()
    options = settings.get("options") or {}
    if unknown := (settings.keys() - {"options"}) | (options.keys() - {"maxiter", "ftol"}):
        raise ValueError(
            "optimizer_kwargs may hold only options={'maxiter': ..., 'ftol': ...}; got "
            f"{sorted(unknown)}. For others, pass optimizer=fit_gpytorch_mll_scipy too."
        )
    fit(mll.model, **options)
    return mll.eval()


def fit(model: "GradientEnhancedGP", maxiter: int = 300, ftol: float = 1e-8) -> None:
    """Fit every batch member as if it were alone. An interrupted fit changes nothing."""
    saved = [parameter.detach().clone() for parameter in model.parameters()]
    try:
        likelihood = ProfileLikelihood(model)
        initial = best = likelihood.current()
        if initial.shape[-1]:
            starts = list(_starts(likelihood, initial))
            offset = likelihood.value(starts[0])
            iterations = min(maxiter, _TRIAL_ITERATIONS)
            trials = [
                likelihood.descend(start, offset, iterations, _TRIAL_FTOL) for start in starts
            ]
            points, losses = (torch.stack(column) for column in zip(*trials, strict=True))
            best = points.take_along_dim(losses.argmin(0)[None, :, None], 0)[0]
            if maxiter > iterations:
                best = likelihood.descend(best, offset, maxiter - iterations, ftol)[0]
        likelihood.finish(likelihood.where_informative(best, initial))
    except BaseException:
        for parameter, value in zip(model.parameters(), saved, strict=True):
            parameter.data.copy_(value)
        raise


def _starts(likelihood: ProfileLikelihood, initial: Tensor) -> Iterator[Tensor]:
    """Three starts: the best lengthscales for each kind of noise, or the three best."""
    scales = likelihood.scales
    guesses = [
        f * shape for shape in (scales.from_spans, scales.from_slopes) for f in _LENGTHSCALE_GUESSES
    ]
    if likelihood.data.layout.components == 1:
        guesses = guesses[: len(_LENGTHSCALE_GUESSES)]
    if likelihood.model.likelihood.is_learned:
        groups = [[likelihood.guess(guess, noise) for guess in guesses] for noise in _NOISE_GUESSES]
        groups[1].append(initial)
        yield from (likelihood.ranked(group)[0][0] for group in groups)
    else:
        yield from likelihood.ranked([initial, *map(likelihood.guess, guesses)])[0][:3]
