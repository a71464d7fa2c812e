"""The parameters of a systematic error in the gradients."""

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from ...inference.bias import Bias

# In the order of ``Bias.numbers``: errors of a hundredth of the slopes, and none at all.
_INITIAL = (1.0, 1e-4, 1e-4, 1e-4, 1.0, 1.0)
_ABSENT = (1.0, 0.0, 0.0, 0.0, 1.0, 1.0)


class GradientBias(Module):
    """``raw`` has the logarithms of ``Bias.numbers``. ``present`` says which members have a bias.

    ``like`` has the model's batch shape, dtype and device.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.raw = Parameter(like.new_tensor(_INITIAL).log().repeat(*like.shape, 1))
        self.present: Tensor
        self.register_buffer("present", torch.ones_like(like, dtype=torch.bool).unsqueeze(-1))

    def bias(self) -> Bias | None:
        if not (self.present.is_meta or self.present.any()):
            return None
        return Bias(torch.where(self.present, self.raw.exp(), self.raw.new_tensor(_ABSENT)))
