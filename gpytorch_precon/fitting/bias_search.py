"""The search for a systematic error in the gradients, jointly with all else."""

from typing import Any

import torch
from torch import Tensor

from .multistart import Bar, best_of
from .problem import FitProblem
from .profile_likelihood import ProfileLikelihood

# In nats. It is Akaike's charge for three parameters, since a bias seldom needs more of its six.
CHARGE_FOR_BIAS = 3.0
# As multiples of the sizes in the data.
_LENGTHSCALE_GUESSES = (0.3, 1.0, 3.0)
_SCALE_GUESSES = (0.5, 1.0, 2.0)
# Each kind is a start: the noise of (value, gradient), and the rest of ``Bias.numbers``.
_KINDS = (
    ((1e-7, 1e-7), (1e-3, 1e-7, 1e-3, 1.0, 1.0)),
    ((1e-7, 1e-7), (1e-3, 1e-2, 1e-4, 0.5, 0.5)),
    ((1e-7, 1e-7), (1e-3, 1e-4, 1e-2, 0.3, 0.3)),
    ((1e-3, 1e-2), (1e-2, 1e-2, 1e-2, 1.0, 1.0)),
)


def search_bias(problem: FitProblem, to_beat: Tensor, **options: Any) -> Tensor:
    """As ``maximize_likelihood``, for a problem with a bias, from the best fit without one."""
    likelihood = ProfileLikelihood(problem)
    space, spans = likelihood.space, likelihood.scales.from_spans
    lengthscales = [None, *(factor * spans for factor in _LENGTHSCALE_GUESSES)]
    groups = [
        [space.guess(each, noise, bias=(s, *rest)) for each in lengthscales for s in _SCALE_GUESSES]
        for noise, rest in _KINDS
    ]
    bar = Bar(to_beat, torch.full_like(to_beat, torch.inf))
    return best_of(likelihood, groups, likelihood.informative, bar, **options)
