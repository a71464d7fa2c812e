"""The form of the package's own priors on positive hyperparameters."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Student's t has heavy tails, so data that insist on an odd value get it.
_DEGREES_OF_FREEDOM = 4


class LogStudent(NamedTuple):
    """A weak prior on a group of k positive numbers, by Student's t on their logarithms.

    Their average is about log(``median``), give or take ``spread``. Each differs from that average
    by about ``scatter``, which may have the shape ``... x 1``.
    """

    median: float
    spread: float
    scatter: Tensor | float

    def penalize(self, logarithms: Tensor, applies: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The negative log density of ``... x k``, and a bound on its Hessian, ``... x k x k``.

        ``applies`` (``... x (1+k)``) says which terms count: the average's, and each number's.
        """
        k, level = logarithms.shape[-1], logarithms.mean(-1, keepdim=True)
        level_off = (level - math.log(self.median)) / self.spread
        squares = torch.cat([level_off, (logarithms - level) / self.scatter], -1).square()
        power = (_DEGREES_OF_FREEDOM + 1) * (1 if applies is None else applies)
        loss = (power / 2 * (squares / _DEGREES_OF_FREEDOM).log1p()).sum(-1)
        stiffness = (power / (_DEGREES_OF_FREEDOM + squares.detach())).unsqueeze(-2)
        scatter = self.scatter.unsqueeze(-1) if isinstance(self.scatter, Tensor) else self.scatter
        centring = (torch.eye(k, dtype=level.dtype, device=level.device) - 1 / k) / scatter
        of_level = stiffness[..., :1] / (k * self.spread) ** 2
        return loss, centring * stiffness[..., 1:] @ centring + of_level
