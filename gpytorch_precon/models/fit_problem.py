"""A model's parameters, sorted by the role that they have in a fit."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from ..fitting.linear_mean import linear_parameters
from ..fitting.problem import (
    FitProblem,
    Lengthscale,
    MeanParameter,
    PositiveParameter,
    RawParameter,
    Safeguards,
)
from ..fitting.progress import Report
from ..fitting.safeguards import drop_repeats
from ..kernels.structure import Placement, overall_scales, placements
from .data import NoiseKind
from .kernel import lengthscale_for
from .mean import is_stock_mean

if TYPE_CHECKING:
    from .base import _GradientGP


def make_problem(
    model: "_GradientGP", report: Report | None = None, safeguarded: bool = True
) -> FitProblem:
    """Sort the model's parameters. Unless ``safeguarded``, the loss is the plain likelihood's."""
    kernel, likelihood, transforms = model.covar_module, model.likelihood, model._data.transforms
    observations = model._solver.data_for_fit(model._data)
    safeguards = _choose_safeguards(model) if safeguarded else Safeguards.NONE
    with torch.no_grad():
        data = transforms.to_latent(observations)[0]
        if safeguards in (Safeguards.DEGENERATE_DATA, Safeguards.ALL):
            observations = drop_repeats(observations, data)
            data = transforms.to_latent(observations)[0]
    # Each role takes its parameters out of this. Those that are left are the kernel's others.
    constraints = {
        parameter: getattr(module, f"{name}_constraint", None)
        for module in model.modules()
        for name, parameter in module.named_parameters(recurse=False)
    }

    def take(parameter: Parameter) -> PositiveParameter:
        return PositiveParameter(parameter, constraints.pop(parameter, None))

    def take_free(module: Module | None) -> list[RawParameter]:
        parameters = [] if module is None else module.parameters()
        taken = [RawParameter(p, constraints.pop(p, None)) for p in parameters]
        return [raw for raw in taken if raw.parameter.requires_grad]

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
    outputscales = [take(owner.raw_outputscale) for owner in overall_scales(kernel) or [model]]
    value_noise = gradient_noise = None
    if model._data.noise_kind is NoiseKind.LEARNED:
        value_noise = take(
            likelihood.raw_noise if likelihood._is_stock else likelihood.raw_value_noise
        )
    if model._data.noise_kind is not NoiseKind.KNOWN:
        gradient_noise = take(likelihood.raw_gradient_noise)
    for term in (model.ripples, model.bias):
        take_free(term)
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
        model._build_prior,
        log_hyperprior,
        MeanParameter(model.raw_mean, model.output_centre, model.output_unit),
        outputscales,
        lengthscales,
        value_noise=value_noise,
        gradient_noise=gradient_noise,
        others=[RawParameter(*pair) for pair in constraints.items()],
        has_plain_kernel=len(places) == 1 and places[0].columns is None and not constraints,
        value_noise_unit=likelihood.noise_unit if likelihood._is_stock else None,
        ripples=model.ripples,
        bias=model.bias if model.bias and model.bias.present.any() else None,
        linear=[],
        shared=of_mean + of_inputs,
        moving_data=partial(transforms.to_latent, observations) if of_inputs else None,
        safeguards=safeguards,
        report=report,
    )
    # A closed form is found for each member, so it needs parameters that are that member's own.
    if mean is None or not of_mean or not (is_stock_mean(mean) or model.raw_mean.numel() == 1):
        return problem
    unconstrained = [parameter for parameter, constraint in of_mean if constraint is None]
    under_priors = problem.reached_by_priors(unconstrained)
    linear = linear_parameters(problem, [p for p in unconstrained if p not in under_priors])
    shared = [raw for raw in problem.shared if raw.parameter not in set(linear)]
    return replace(problem, linear=linear, shared=shared)


def _choose_safeguards(model: "_GradientGP") -> Safeguards:
    noise = model._data.observations.noise
    if noise is not None and noise.is_zero:
        return Safeguards.UNUSED_INPUTS
    return Safeguards.ALL if model._has_default_kernel else Safeguards.DEGENERATE_DATA
