"""Ax's own generation strategy, with gradients added to its model-based step."""

from typing import Any

from ax.adapter.registry import GENERATOR_KEY_TO_GENERATOR_SETUP
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.botorch_modular_registry import register_model
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.storage.transform_registry import register_transform

from ...models.exact import GradientEnhancedGP
from .surrogate import GradientSurrogate, ModelOfGradientDatasets
from .transforms import ApplyChainRule, CollectDerivatives

# Ax saves and loads only the classes that it has been told of.
register_model(GradientEnhancedGP)
register_model(ModelOfGradientDatasets)
register_transform(CollectDerivatives)
register_transform(ApplyChainRule)
CORE_ENCODER_REGISTRY[GradientSurrogate] = CORE_ENCODER_REGISTRY[Surrogate]
CORE_DECODER_REGISTRY[GradientSurrogate.__name__] = GradientSurrogate


def generation_strategy(
    model_options: dict[str, Any] | None = None, **options: Any
) -> GenerationStrategy:
    """The strategy to pass to ``client.set_generation_strategy``.

    Args:
        model_options: Further arguments of ``GradientEnhancedGP``.
        **options: Those of ``client.configure_generation_strategy``, except ``method``.
    """
    config = ModelConfig(
        botorch_model_class=ModelOfGradientDatasets,
        model_options=dict(model_options or {}),
        name="GradientEnhancedGP",
    )
    strategy = choose_generation_strategy(
        GenerationStrategyDispatchStruct(method="custom", **options), model_config=config
    )
    arguments = strategy.nodes_by_name["MBM"].generator_specs[0].generator_kwargs
    arguments["surrogate"] = GradientSurrogate(arguments.pop("surrogate_spec"))
    usual = GENERATOR_KEY_TO_GENERATOR_SETUP["BoTorch"].transforms
    arguments["transforms"] = [CollectDerivatives, *usual, ApplyChainRule]
    return strategy
