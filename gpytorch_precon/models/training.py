"""What ``fit_gpytorch_mll`` does with the model."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from botorch.exceptions import InputDataWarning
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..fitting.multistart import maximize_likelihood
from ..fitting.problem import FitProblem, Lengthscale, Mean, Positive
from ..kernels.structure import Placement, overall_scales, placements
from .base import StatefulGP
from .consistency import contradiction
from .kernel_setup import lengthscale_for

# BoTorch retries after a failed factorization, which cannot happen here.
_RETRY_OPTIONS = {
    "max_attempts",
    "pick_best_of_all_attempts",
    "warning_handler",
    "caught_exception_types",
}
# From here, past custom_fit and fit_gpytorch_mll, to the user's line.
_USERS_FRAME = 4


def fit_mll(
    mll: ExactMarginalLogLikelihood,
    closure: Callable[..., Any] | None = None,
    closure_kwargs: dict[str, Any] | None = None,
    optimizer: Callable[..., Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    **retries: Any,
) -> ExactMarginalLogLikelihood:
    """``fit_gpytorch_mll`` for our model. A user's own closure or optimizer is run as given."""
    model, settings = mll.model, optimizer_kwargs or {}
    if type(mll) is not ExactMarginalLogLikelihood:
        raise ValueError(f"mll must be an ExactMarginalLogLikelihood; got {type(mll).__name__}.")
    if mll.likelihood is not model.likelihood:
        raise ValueError("mll must be built on model.likelihood; got another likelihood.")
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

    if message := contradiction(model.observations):
        warnings.warn(message, InputDataWarning, stacklevel=_USERS_FRAME)
    mll.train()
    if is_ours:
        fit(model, **options)
    else:
        model.prepare_for_fit()
        closure = closure and partial(closure, **(closure_kwargs or {}))
        (optimizer or fit_gpytorch_mll_scipy)(mll, closure=closure, **settings)
    return mll.eval()


def fit(model: StatefulGP, **options: Any) -> None:
    """Maximize the likelihood. An interrupted fit changes nothing."""
    with _undone_on_error(model):
        model.prepare_for_fit()
        maximize_likelihood(fit_problem(model), **options)


@contextmanager
def _undone_on_error(model: StatefulGP) -> Iterator[None]:
    saved = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    try:
        yield
    except BaseException:
        model.load_state_dict(saved)
        raise


def fit_problem(model: StatefulGP) -> FitProblem:
    """The model's data, and its parameters sorted by their role."""
    data, kernel = model.observations.detached(), model.covar_module
    constraints = {
        parameter: getattr(module, f"{name}_constraint", None)
        for module in model.modules()
        for name, parameter in module.named_parameters(recurse=False)
    }

    def take(parameter: Any) -> Positive:
        return Positive(parameter, constraints.pop(parameter, None))

    def in_kernel_units(placement: Placement, by_input: Tensor) -> Tensor:
        return lengthscale_for(placement, by_input / model.input_unit)

    priors = list(model.named_priors())
    added_terms = list(model.added_loss_terms())

    def log_hyperprior() -> list[Tensor]:
        terms = [prior.log_prob(closure(module)) for _, module, prior, closure, _ in priors]
        return terms + [term.loss(data.X) for term in added_terms]

    # A kernel may stand in several places.
    leaves = {placement.leaf.raw_lengthscale: placement for placement in placements(kernel)}
    lengthscales = [Lengthscale(take(p), partial(in_kernel_units, at)) for p, at in leaves.items()]
    scales = [take(owner.raw_outputscale) for owner in overall_scales(kernel) or [model]]
    noise = [take(level) for level in model.likelihood.parameters(recurse=False)]
    del constraints[model.raw_mean]
    return FitProblem(
        data,
        model.nugget,
        model.max_memory,
        model.build_prior,
        log_hyperprior,
        Mean(model.raw_mean, model.output_centre, model.output_unit),
        scales,
        lengthscales,
        noise,
        others=list(constraints.items()),
    )
