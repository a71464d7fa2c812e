"""What ``fit_gpytorch_mll`` does with the model."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from botorch.exceptions import InputDataWarning
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.nn import Parameter

from ..fitting.bias_search import CHARGE_FOR_BIAS, search_bias
from ..fitting.joint import refine_jointly
from ..fitting.linear_mean import start_from_least_squares
from ..fitting.multistart import maximize_likelihood, nats_on_subset
from ..fitting.problem import FitProblem
from ..fitting.progress import Report, progress_bar, warn_if_long
from ..fitting.radial_likelihood import CHEAP_ROWS, is_radial
from ..fitting.refit import refine, refit
from ..fitting.ripple_search import LONGEST_RIPPLE, PlainFit, search_ripples
from ..inference.systems import factorized_rows
from ..kernels.covariance import Radial
from ..linalg.memory import require_memory
from .base import StatefulGP
from .consistency import contradiction
from .fit_problem import fit_problem
from .modules.ripples import Ripples

# BoTorch retries after a failed factorization, which cannot happen here.
_RETRY_OPTIONS = {
    "max_attempts",
    "pick_best_of_all_attempts",
    "warning_handler",
    "caught_exception_types",
}
# From here, past custom_fit and fit_gpytorch_mll, to the user's line.
_USERS_FRAME = 4
_BRIEF_ITERATIONS = 20


def fit_mll(
    mll: ExactMarginalLogLikelihood,
    closure: Callable[..., Any] | None = None,
    closure_kwargs: dict[str, Any] | None = None,
    optimizer: Callable[..., Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    progress: bool | None = None,
    **retries: Any,
) -> ExactMarginalLogLikelihood:
    """``fit_gpytorch_mll`` for our model. A user's own closure or optimizer is run as given."""
    model, settings = mll.model, optimizer_kwargs or {}
    if type(mll) is not ExactMarginalLogLikelihood:
        raise ValueError(f"mll must be an ExactMarginalLogLikelihood; got {type(mll).__name__}.")
    if mll.likelihood is not model.likelihood:
        lent = getattr(mll.likelihood, "noise_covar", None)
        if lent is None or lent is not model.likelihood.noise_covar:
            raise ValueError("mll must be built on model.likelihood; got another likelihood.")
        # The user's GaussianLikelihood knows nothing of gradients, and the model's includes it.
        mll.likelihood = model.likelihood
    if unknown := retries.keys() - _RETRY_OPTIONS:
        raise ValueError(f"fit_gpytorch_mll got unknown arguments {sorted(unknown)}.")
    if closure_kwargs and closure is None:
        raise ValueError("closure_kwargs needs a closure to go to; got none.")
    is_ours = closure is None and optimizer is None
    options = settings.get("options") or {}
    unknown = (settings.keys() - {"options"}) | (options.keys() - {"maxiter", "ftol"})
    if is_ours and unknown:
        raise ValueError(
            "optimizer_kwargs may hold only options={'maxiter': ..., 'ftol': ...}; got "
            f"{sorted(unknown)}. For others, pass optimizer=fit_gpytorch_mll_scipy too."
        )

    if message := contradiction(model.latent_data(), is_biased=model.bias is not None):
        warnings.warn(message, InputDataWarning, stacklevel=_USERS_FRAME)
    mll.train()
    problem = fit_problem(model)
    rows, data = factorized_rows(problem.prior(), problem.data), problem.data
    require_memory(rows, data.batch_shape.numel(), data.X, problem.max_memory)
    work = rows, data.batch_shape.numel(), is_ours and is_radial(problem)
    warn_if_long(*work, data.X, _USERS_FRAME)
    if is_ours:
        with progress_bar(*work, progress) as report:
            fit_model(model, report, **options)
    else:
        model.prepare_for_fit()
        closure = closure and partial(closure, **(closure_kwargs or {}))
        (optimizer or fit_gpytorch_mll_scipy)(mll, closure=closure, **settings)
    return mll.eval()


def fit_model(model: StatefulGP, report: Report | None = None, **options: Any) -> None:
    """Maximize the likelihood. An interrupted fit changes nothing."""
    with _undone_on_error(model):
        model.prepare_for_fit()
        pose = partial(fit_problem, model, report)
        if options or not (model.was_fitted and _refitted(model, pose)):
            _fit_afresh(model, pose, options)
        model.finish_fit()
    model.was_fitted = True


def _refitted(model: StatefulGP, pose: Callable[[], FitProblem]) -> bool:
    """Try a few steps from the present hyperparameters, if a whole search would be slow."""
    problem = pose()
    # Whether to have a bias is decided by a whole search.
    is_undecided = model.bias is not None and problem.bias is None
    if is_undecided or factorized_rows(problem.prior(), problem.data) <= CHEAP_ROWS:
        return False
    if (nats := refit(problem)) is None:
        return False
    if problem.bias is None and _can_have_ripples(problem):
        plain = PlainFit.of(problem, nats)
        if plain.is_rough.any():
            _fit_ripples(model, pose, plain, {})
    if problem.shared:
        refine_jointly(pose())
    return True


def _fit_afresh(model: StatefulGP, pose: Callable[[], FitProblem], options: dict[str, Any]) -> None:
    model.ripples = None
    if model.bias is not None:
        model.bias.present.fill_(False)
    problem = pose()
    if problem.linear:
        start_from_least_squares(problem)
    nats = maximize_likelihood(problem, **options)
    if problem.shared:
        nats, problem = refine_jointly(problem, **options), pose()
    if _can_have_ripples(problem):
        nats = _fit_ripples(model, pose, PlainFit.of(problem, nats), options)
    if model.bias is not None and problem.data.layout.components > 1:
        _fit_bias(model, pose, nats, options)
    if problem.shared and (model.ripples is not None or model.bias is not None):
        refine_jointly(pose(), **options)


def refit_briefly(model: StatefulGP) -> None:
    """Go on from the present hyperparameters for a few iterations, with no other start."""
    model.prepare_for_fit()
    problem = fit_problem(model)
    refine(problem, _BRIEF_ITERATIONS)
    if problem.shared:
        refine_jointly(problem, _BRIEF_ITERATIONS)


def _can_have_ripples(problem: FitProblem) -> bool:
    """Not in the paper's exact model, beside a user's own scales or fixed parameters, or if d >= n.

    So few points lie too far apart to tell ripples from noise, and would lose the subspace route.
    """
    data, prior = problem.data, problem.prior()
    searched = [problem.lengthscales[0].value, *problem.scales, *filter(None, problem.noise)]
    return (
        data.layout.components > 1
        and (data.noise is None or bool((data.noise != 0).any()))
        and isinstance(prior.covariance, Radial)
        and all(each.parameter.requires_grad for each in searched)
        and data.batch_shape == problem.mean.parameter.shape
        and data.layout.tree is None
    )


def _fit_ripples(
    model: StatefulGP, pose: Callable[[], FitProblem], plain: PlainFit, options: dict[str, Any]
) -> Tensor:
    """Give ripples to the members whose likelihood asks for them, and return each one's nats."""
    if not plain.may_have_ripples.any():
        return plain.nats
    without, on_subset = _values(model), nats_on_subset(pose())
    model.ripples = ripples = Ripples(plain.spans)
    nats = search_ripples(pose(), plain, on_subset, **options)
    is_kept = (nats < plain.to_beat) & (ripples.raw_lengthscale.exp().amin(-1) < LONGEST_RIPPLE)
    ripples.present.copy_(is_kept.unsqueeze(-1))
    _restore(without, ~is_kept)
    if not is_kept.any():
        model.ripples = None
    return torch.where(is_kept, nats, plain.nats)


def _fit_bias(
    model: StatefulGP, pose: Callable[[], FitProblem], nats: Tensor, options: dict[str, Any]
) -> None:
    """Give a bias, in place of any ripples, to the members whose likelihood asks for one."""
    without, ripples, model.ripples = _values(model), model.ripples, None
    model.bias.present.fill_(True)
    to_beat = nats - CHARGE_FOR_BIAS
    is_kept = search_bias(pose(), to_beat, **options) < to_beat
    model.bias.present.copy_(is_kept.unsqueeze(-1))
    _restore(without, ~is_kept)
    if ripples is not None:
        ripples.present &= ~is_kept.unsqueeze(-1)
        model.ripples = ripples if ripples.present.any() else None


def _values(model: StatefulGP) -> dict[Parameter, Tensor]:
    return {parameter: parameter.detach().clone() for parameter in model.parameters()}


@torch.no_grad()
def _restore(values: dict[Parameter, Tensor], members: Tensor) -> None:
    """Put back the parameters of the flagged ``members``. Those that all share have not moved."""
    for parameter, value in values.items():
        if not torch.equal(parameter, value):
            old, new = (each.reshape(members.numel(), -1) for each in (value, parameter))
            parameter.copy_(torch.where(members.reshape(-1, 1), old, new).view(value.shape))


@contextmanager
def _undone_on_error(model: StatefulGP) -> Iterator[None]:
    was_fitted = model.was_fitted
    saved = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    try:
        yield
    except BaseException:
        model.load_state_dict(saved)
        model.was_fitted = was_fitted
        raise
