"""From Ax's data sets and their metadata to the model's arguments."""

from typing import Any

import torch
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from ...models.exact import GradientEnhancedGP
from .transforms import METADATA_KEY

# For a metric, a trial and a point: each parameter's derivative, and its standard error.
_Derivatives = dict[tuple[Any, ...], dict[str, tuple[float, float]]]


class _GradientDataset(SupervisedDataset):
    """One metric's data, with ``derivatives``: ``n x d`` pairs of a mean and a standard error."""

    def __init__(self, plain: SupervisedDataset, derivatives: Tensor) -> None:
        super().__init__(
            plain.X,
            plain.Y,
            feature_names=plain.feature_names,
            outcome_names=plain.outcome_names,
            Yvar=plain.Yvar,
            group_indices=plain.group_indices,
        )
        self.derivatives = derivatives

    def __eq__(self, other: Any) -> bool:
        """Ax refits only if this says that the data has changed."""
        return super().__eq__(other) and torch.allclose(
            self.derivatives, other.derivatives, rtol=0, atol=0, equal_nan=True
        )


class ModelOfGradientDatasets(GradientEnhancedGP):
    @classmethod
    def construct_inputs(cls, training_data: Any, **options: Any) -> dict[str, Any]:
        inputs = super().construct_inputs(training_data, **options)
        gradients, errors = training_data.derivatives.unbind(-1)
        if gradients.isnan().all():
            return inputs
        inputs["train_Y"] = torch.cat([training_data.Y, gradients], -1)
        has_error = errors[~gradients.isnan()].isfinite()
        if not has_error.any():
            return inputs
        if training_data.Yvar is None or not has_error.all():
            raise ValueError(
                f"Some derivatives of {training_data.outcome_names[0]} have a standard error. Give "
                "one for all of them and for the metric itself, or for none of them."
            )
        return {**inputs, "train_Yvar": torch.cat([training_data.Yvar, errors.square()], -1)}


class GradientSurrogate(Surrogate):
    """Adds to each metric's data the derivatives that came as its arms' metadata."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._derivatives: _Derivatives = {}

    def clone_reset(self) -> "GradientSurrogate":
        """Ax cross-validates a clone on some of the same rows, and passes it no metadata."""
        clone = super().clone_reset()
        clone._derivatives = self._derivatives
        return clone

    def fit(
        self,
        datasets: list[SupervisedDataset],
        search_space_digest: Any,
        candidate_metadata: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        if candidate_metadata is not None:
            self._derivatives = {
                key: metadata[METADATA_KEY].get(key[0], {})
                for dataset, rows in zip(datasets, candidate_metadata, strict=True)
                for key, metadata in zip(_row_keys(dataset), rows, strict=True)
            }
        datasets = [self._with_derivatives(dataset) for dataset in datasets]
        super().fit(datasets, search_space_digest, candidate_metadata, *args, **kwargs)

    def _with_derivatives(self, dataset: SupervisedDataset) -> _GradientDataset:
        if type(dataset) is not SupervisedDataset:
            raise ValueError(
                f"Gradients need single-task data; got a {type(dataset).__name__}. Use Ax's own "
                "generation strategy for tasks, contexts and preferences."
            )
        gap = (torch.nan, torch.nan)
        rows = [
            [self._derivatives[key].get(name, gap) for name in dataset.feature_names]
            for key in _row_keys(dataset)
        ]
        return _GradientDataset(dataset, dataset.X.new_tensor(rows))


def _row_keys(dataset: SupervisedDataset) -> list[tuple[Any, ...]]:
    rows = zip(dataset.group_indices.tolist(), dataset.X.tolist(), strict=True)
    return [(dataset.outcome_names[0], trial, *point) for trial, point in rows]
