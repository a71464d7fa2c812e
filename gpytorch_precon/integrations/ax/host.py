"""What the integration relies on in Ax beyond its ``Client`` and the methods that it overrides.

``tests/integrations/test_ax.py`` fails if a release changes any of this.
"""

from typing import Any

from ax.adapter.base import Adapter
from ax.adapter.registry import GENERATOR_KEY_TO_GENERATOR_SETUP
from ax.adapter.transforms.base import Transform
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.botorch_modular_registry import register_model
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.storage.transform_registry import register_transform
from botorch.models.model import Model

# The levels of the index of Ax's tables that together name one arm of one trial.
ARM_LEVELS = ["trial_index", "arm_name"]
# Ax's name for the model-based node of the strategy that it chooses.
_MODEL_NODE = "MBM"
# The key under which Ax lists that node's default transforms.
_GENERATOR_KEY = "BoTorch"


def register_classes(
    models: list[type[Model]], transforms: list[type[Transform]], surrogate: type[Surrogate]
) -> None:
    """Let Ax save and load these classes. Saved clients hold their names, so never rename one."""
    for model in models:
        register_model(model)
    for transform in transforms:
        register_transform(transform)
    # Ax has no function that registers a surrogate.
    CORE_ENCODER_REGISTRY[surrogate] = CORE_ENCODER_REGISTRY[Surrogate]
    CORE_DECODER_REGISTRY[surrogate.__name__] = surrogate


def build_strategy(
    config: ModelConfig,
    surrogate: type[Surrogate],
    first: type[Transform],
    last: type[Transform],
    options: dict[str, Any],
) -> GenerationStrategy:
    """Build Ax's own strategy for ``options``, with our model and surrogate in its last node.

    ``first`` and ``last`` go around that node's default transforms.
    """
    strategy = choose_generation_strategy(
        GenerationStrategyDispatchStruct(method="custom", **options), model_config=config
    )
    arguments = strategy.nodes_by_name[_MODEL_NODE].generator_specs[0].generator_kwargs
    arguments["surrogate"] = surrogate(arguments.pop("surrogate_spec"))
    defaults = GENERATOR_KEY_TO_GENERATOR_SETUP[_GENERATOR_KEY].transforms
    arguments["transforms"] = [first, *defaults, last]
    return strategy


def transforms_of(adapter: Adapter) -> list[Transform]:
    """The transforms that ``adapter`` has set up so far, in the order in which it applies them."""
    return list(adapter.transforms.values())
