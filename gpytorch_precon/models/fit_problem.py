"""A model's parameters, sorted by the role that they have in a fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..fitting.linear_mean import linear_parameters
from ..fitting.problem import FitProblem, Lengthscale, Mean, Positive
from ..fitting.progress import Report
from ..fitting.search_space import reached_by_priors
from ..kernels.structure import Placement, overall_scales, placements
from .base import StatefulGP
from .modules.kernel import lengthscale_for
from .modules.mean import is_stock


def fit_problem(model: StatefulGP, report: Report | None = None) -> FitProblem:
    kernel, likelihood, transforms = model.covar_module, model.likelihood, model.transforms()
    observations = model.data_for_fit()
    with torch.no_grad():
        data = transforms.latent(observations)[0]
    constraints = {
        parameter: getattr(module, f"{name}_constraint", None)
        for module in model.modules()
        for name, parameter in module.named_parameters(recurse=False)
    }

    def take(parameter: Any) -> Positive:
        return Positive(parameter, constraints.pop(parameter, None))

    def take_free(module: Any) -> list[tuple[Any, Any]]:
        taken = [] if module is None else map(take, module.parameters())
        return [(each.parameter, each.constraint) for each in taken if each.parameter.requires_grad]

    def in_kernel_units(placement: Placement, by_input: Tensor) -> Tensor:
        return lengthscale_for(placement, by_input / model.input_unit)

    priors = list(model.named_priors())
    added_terms = list(model.added_loss_terms())

    def log_hyperprior() -> list[Tensor]:
        terms = [prior.log_prob(closure(module)) for _, module, prior, closure, _ in priors]
        return terms + [term.loss(data.X) for term in added_terms]

    # A kernel may stand in several places.
    places = placements(kernel)
    leaves = {placement.leaf.raw_lengthscale: placement for placement in places}
    lengthscales = [Lengthscale(take(p), partial(in_kernel_units, at)) for p, at in leaves.items()]
    scales = [take(owner.raw_outputscale) for owner in overall_scales(kernel) or [model]]
    value_noise = gradient_noise = None
    if likelihood.is_learned:
        value_noise = take(
            likelihood.raw_noise if likelihood.is_stock else likelihood.raw_value_noise
        )
    if likelihood.learns_gradients:
        gradient_noise = take(likelihood.raw_gradient_noise)
    ripples = None
    if model.ripples is not None:
        ripples = take(model.ripples.raw_variance), take(model.ripples.raw_lengthscale)
    bias = None if model.bias is None else take(model.bias.raw)
    mean = getattr(model, "mean_module", None)
    of_mean, of_inputs = take_free(mean), take_free(transforms.inputs)
    if take_free(transforms.outcomes):
        raise ValueError(
            "outcome_transform has parameters, which the fit cannot learn. Freeze them with "
            "requires_grad_(False)."
        )
    constraints.pop(model.raw_mean, None)
    problem = FitProblem(
        data,
        model.nugget,
        model.max_memory,
        model.build_prior,
        log_hyperprior,
        Mean(model.raw_mean, model.output_centre, model.output_unit),
        scales,
        lengthscales,
        (value_noise, gradient_noise),
        others=list(constraints.items()),
        has_plain_kernel=len(places) == 1 and places[0].columns is None and not constraints,
        value_noise_unit=likelihood.noise_unit if likelihood.is_stock else None,
        ripples=ripples,
        bias=bias if bias and model.bias.present.any() else None,
        linear=[],
        shared=of_mean + of_inputs,
        moving_data=partial(transforms.latent, observations) if of_inputs else None,
        report=report,
    )
    # A closed form is found for each member, so it needs parameters that are that member's own.
    if mean is None or not of_mean or not (is_stock(mean) or model.raw_mean.numel() == 1):
        return problem
    unconstrained = [parameter for parameter, constraint in of_mean if constraint is None]
    under_priors = reached_by_priors(problem, unconstrained)
    linear = linear_parameters(problem, [p for p in unconstrained if p not in under_priors])
    shared = [each for each in problem.shared if each[0] not in set(linear)]
    return replace(problem, linear=linear, shared=shared)
