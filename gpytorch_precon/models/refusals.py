"""Members of BoTorch's and GPyTorch's models that would have no effect here, and so raise."""

from typing import Any

from gpytorch.models import ExactGP

_REBUILD = "Pass it to a new model."
# What to do instead of assigning each.
_NOT_ASSIGNABLE = {
    "input_transform": _REBUILD,
    "outcome_transform": _REBUILD,
    "mean_module": _REBUILD,
    "train_Yvar": _REBUILD,
    "train_X": "Call set_train_data.",
    "train_Y": "Call set_train_data.",
    "likelihood": "Assign likelihood.noise, or pass the likelihood or train_Yvar to a new model.",
}


class RefusingGP(ExactGP):
    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NOT_ASSIGNABLE:
            raise ValueError(f"{name} cannot be assigned. {_NOT_ASSIGNABLE[name]}")
        super().__setattr__(name, value)

    def add_module(self, name: str, module: Any) -> None:
        if name in _NOT_ASSIGNABLE or name == "covar_module":
            setattr(self, name, module)
        else:
            super().add_module(name, module)

    def register_constraint(self, param_name: str, *args: Any, **kwargs: Any) -> None:
        if param_name in ("raw_mean", "raw_outputscale"):
            raise ValueError(
                f"{param_name} takes no constraint, only a prior. To limit it, pass a "
                "ConstantMean as mean_module, or a ScaleKernel as covar_module."
            )
        super().register_constraint(param_name, *args, **kwargs)

    def register_prior(
        self, name: str, prior: Any, param_or_closure: Any, *args: Any, **kwargs: Any
    ) -> None:
        owners = {"raw_outputscale": "ScaleKernel", "raw_mean": "mean_module"}
        if param_or_closure in owners and param_or_closure in self._buffers:
            raise ValueError(
                f"This model's {owners[param_or_closure]} takes the place of {param_or_closure}. "
                "Give the prior to that."
            )
        super().register_prior(name, prior, param_or_closure, *args, **kwargs)

    def local_load_samples(self, *args: Any, **kwargs: Any) -> None:
        raise ValueError(
            "The model cannot take Pyro's samples. Build it on data expanded to a batch with "
            "one member for each sample, and assign the hyperparameters."
        )

    def to_random_module(self) -> None:
        self.local_load_samples()
