"""An Ax client with derivatives as metrics, against the chain rule worked by hand."""

import math
from pathlib import Path

import pytest
import torch
from ax.adapter.cross_validation import compute_diagnostics, cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import AxWarning
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from oracles import assert_close, tensor

from gpytorch_precon import GradientEnhancedGP
from gpytorch_precon.integrations.ax import derivative_name, generation_strategy
from gpytorch_precon.integrations.ax.host import ARM_LEVELS, transforms_of

BOUND = 300.0


def metrics(angle, rate):
    decades = math.log10(rate)
    per_rate = 1 / (rate * math.log(10))
    return {
        "drag": 1e3 * ((angle - 1) ** 2 + (decades + 3) ** 2),
        derivative_name("drag", "angle"): 2e3 * (angle - 1),
        derivative_name("drag", "rate"): 2e3 * (decades + 3) * per_rate,
        "lift": 200 * angle - 10 * decades,
        derivative_name("lift", "angle"): 200.0,
        derivative_name("lift", "rate"): -10 * per_rate,
    }


def new_client(*more, constraints=(f"lift >= {BOUND}",), **options):
    client = Client(random_seed=0)
    client.configure_experiment(
        [
            RangeParameterConfig("angle", (-1, 3), "float"),
            RangeParameterConfig("rate", (1e-5, 1e-1), "float", scaling="log"),
            *more,
        ]
    )
    client.configure_optimization("-drag", list(constraints))
    options = {"initialization_budget": 6, "initialization_random_seed": 0, **options}
    client.set_generation_strategy(generation_strategy(**options))
    return client


def run(client, trials, report=metrics):
    points = []
    for _ in range(trials):
        ((index, point),) = client.get_next_trials(1).items()
        client.complete_trial(index, report(**point))
        points.append(point)
    return points


def started(report=metrics, **options):
    client = new_client(**options)
    run(client, 6, report)
    client.get_next_trials(1)
    return client


def models_of(client):
    return client._generation_strategy.adapter.generator.surrogate.model.models


def test_derivatives_follow_the_log_scale_the_bilog_and_the_standardization():
    drag, lift = models_of(started())
    angle, decades = drag.train_inputs[0].T
    values = 1e3 * ((angle - 1) ** 2 + (decades + 3) ** 2)
    expected = torch.stack([values - values.mean(), 2e3 * (angle - 1), 2e3 * (decades + 3)], 1)
    assert_close(drag.train_targets, expected / values.std(), 1e-7)

    margin = 200 * angle - 10 * decades - BOUND
    values = margin.sign() * margin.abs().log1p()
    slopes = tensor([200, -10]) / (1 + margin.abs()[:, None])
    expected = torch.cat([(values - values.mean())[:, None], slopes], 1) / values.std()
    assert_close(lift.train_targets, expected, 1e-7)


def test_a_value_that_ax_clips_keeps_no_derivative():
    def with_outlier(angle, rate):
        return {**metrics(angle, rate), **({"drag": 1e9} if angle == 1 else {})}

    drag = models_of(started(with_outlier))[0]
    is_clipped = drag.train_inputs[0][:, 0] == 1
    assert is_clipped.sum() == 1
    assert torch.equal(drag.train_targets[:, 1:].isnan(), is_clipped[:, None].expand(-1, 2))


def test_standard_errors_are_scaled_like_their_derivatives():
    client = started(lambda **x: {k: (v, abs(v) / 50) for k, v in metrics(**x).items()})
    drag, surrogate = models_of(client)[0], client._generation_strategy.adapter.generator.surrogate
    variances = drag.construct_inputs(surrogate.training_data[0])["train_Yvar"][:, 1:]
    assert_close(variances.sqrt(), drag.train_targets[:, 1:].abs() / 50)
    assert_close(drag.hyperparameters().gradient_noise, variances.mean(0))


def test_the_search_finds_the_minimum_and_survives_saving(tmp_path):
    def only_drag(**point):
        return {name: value for name, value in metrics(**point).items() if "drag" in name}

    client = new_client(constraints=(), initialization_budget=4)
    run(client, 5, only_drag)
    client.save_to_json_file(str(tmp_path / "client.json"))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    points = run(client, 3, only_drag)
    # Values alone could not fix this bowl's six coefficients from five points.
    assert min(only_drag(**point)["drag"] for point in points) < 1
    best, predicted, _, _ = client.get_best_parameterization()
    assert predicted["drag"][0] == pytest.approx(only_drag(**best)["drag"], abs=0.1)
    assert only_drag(**best)["drag"] < 1


def test_a_client_saved_by_an_earlier_version_goes_on():
    """It has seven trials of ``metrics``, and the model proposed the last two."""
    path = Path(__file__).parents[1] / "fixtures" / "ax_client_v1.json"
    client = Client.load_from_json_file(str(path))
    ((index, point),) = client.get_next_trials(1).items()
    assert index == 7
    assert [model.train_targets.shape for model in models_of(client)] == [(7, 3), (7, 3)]

    points = [{"angle": 2.0, "rate": 1e-3}, {"angle": 0.5, "rate": 1e-2}]
    drags = [prediction["drag"][0] for prediction in client.predict(points)]
    assert drags == pytest.approx([metrics(**point)["drag"] for point in points], abs=3)
    # These are the predictions of the version that saved the client.
    assert drags == pytest.approx([999.890, 1248.383], abs=0.05)

    client.complete_trial(index, metrics(**point))
    client.get_next_trials(1)
    assert len(models_of(client)[0].train_targets) == 8


def test_cross_validation_uses_the_other_points_derivatives():
    adapter = started()._generation_strategy.adapter
    errors = [
        result.predicted.means_dict["drag"] - result.observed.data.means_dict["drag"]
        for result in cross_validate(adapter)
    ]
    assert max(map(abs, errors)) < 30
    assert compute_diagnostics(cross_validate(adapter))["Correlation coefficient"]["drag"] > 0.999


def test_choices_and_unreported_derivatives_are_missing():
    def report(angle, rate, flap):
        return {name: value for name, value in metrics(angle, rate).items() if "(lift)" not in name}

    client = new_client(ChoiceParameterConfig("flap", ["up", "down"], "str", is_ordered=True))
    run(client, 7, report)
    drag, lift = models_of(client)
    assert drag.train_targets.isnan().all(0).tolist() == [False, False, False, True]
    assert lift.train_targets.shape == (6, 1)


@pytest.mark.parametrize(
    "flap",
    [
        RangeParameterConfig("flap", (1, 3), "float", step_size=0.25),
        RangeParameterConfig("flap", (1, 9), "int", step_size=2),
        ChoiceParameterConfig("flap", [0.5, 0.7, 2.0], "float", is_ordered=True),
        ChoiceParameterConfig("flap", [0.01, 0.1, 1.0, 10.0], "float", is_ordered=True),
        ChoiceParameterConfig("flap", [2.0], "float"),
    ],
)
def test_steps_ordered_numbers_and_fixed_numbers_take_derivatives(flap):
    def report(angle, rate, flap):
        slopes = {derivative_name("drag", "angle"): 1.0, derivative_name("drag", "flap"): 0.3}
        return {"drag": angle + 0.3 * flap, **slopes}

    client = new_client(flap, constraints=())
    points = run(client, 7, report)[:6]
    model = client._generation_strategy.adapter.generator.surrogate.model
    X, Y = model.train_inputs[0], model.train_targets
    spread = tensor([report(**point)["drag"] for point in points]).std()
    assert_close(Y[:, 1], 1 / spread.expand(6), 1e-7)
    if len(getattr(flap, "values", "")) == 1:
        assert X.shape == (6, 2)
        return
    # Ax puts numbers that are spaced by a factor on a log scale.
    flaps = tensor([point["flap"] for point in points])
    per_unit = torch.ones_like(flaps) if torch.equal(X[:, 2], flaps) else flaps * math.log(10)
    assert_close(Y[:, 3], 0.3 * per_unit / spread, 1e-7)


def test_a_derivative_along_unordered_numbers_is_refused():
    client = new_client(ChoiceParameterConfig("flap", [1, 2, 3], "int", is_ordered=False))
    slope = {derivative_name("drag", "flap"): 1.0}
    with pytest.raises(ValueError, match="numeric, ordered"):
        run(client, 7, lambda angle, rate, flap: {**metrics(angle, rate), **slope})


def test_the_search_goes_on_with_values_until_a_derivative_comes():
    client = new_client()
    run(client, 6, lambda **x: {k: v for k, v in metrics(**x).items() if "/" not in k})
    with pytest.warns(AxWarning, match="No trial has reported"):
        run(client, 1)
    assert models_of(client)[0].train_targets.shape == (6, 1)
    client.get_next_trials(1)
    has_slopes = models_of(client)[0].train_targets[:, 1:].isfinite().all(1)
    assert has_slopes.tolist() == [False] * 6 + [True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {**m, derivative_name("drag", "angel"): 1.0}, r"got \['d\(drag\)/d\(angel\)"),
        (lambda m: {k: (v, 1.0) if "/" in k else v for k, v in m.items()}, "for the metric itself"),
    ],
)
def test_mistakes_in_reports_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        started(lambda **point: change(metrics(**point)))


def test_our_transforms_go_around_those_that_ax_itself_would_use():
    ours, stock = started(), new_client()
    stock.configure_generation_strategy(initialization_budget=6, initialization_random_seed=0)
    run(stock, 7, lambda **x: {k: v for k, v in metrics(**x).items() if "/" not in k})
    transforms, defaults = (
        transforms_of(client._generation_strategy.adapter) for client in (ours, stock)
    )
    names = [type(transform).__name__ for transform in transforms]
    # Ax puts two transforms of its own before any list, to fill in and to cast parameters.
    fill, cast, *rest = (type(transform).__name__ for transform in defaults)
    assert names == [fill, cast, "CollectDerivatives", *rest, "ApplyChainRule"]
    assert transforms[2].raw.arm_data.index.names == ARM_LEVELS


def test_ax_stores_the_last_node_with_our_classes():
    *_, node = generation_strategy().nodes_by_name.values()
    arguments = node.generator_specs[0].generator_kwargs
    loaded = object_from_json(object_to_json(arguments))
    assert loaded["transforms"] == arguments["transforms"]
    assert type(loaded["surrogate"]).__name__ == "GradientSurrogate"
    (config,) = loaded["surrogate"].surrogate_spec.model_configs
    assert config.botorch_model_class.__name__ == "ModelOfGradientDatasets"


def test_the_modular_generator_takes_the_model_with_default_settings():
    client = new_client()
    run(client, 6, lambda **x: {k: v for k, v in metrics(**x).items() if "/" not in k})
    spec = SurrogateSpec([ModelConfig(botorch_model_class=GradientEnhancedGP)])
    adapter = Generators.BOTORCH_MODULAR(experiment=client._experiment, surrogate_spec=spec)
    assert -1 <= adapter.gen(1).arms[0].parameters["angle"] <= 3
    for model in adapter.generator.surrogate.model.models:
        assert type(model) is GradientEnhancedGP
        assert_close(model.input_unit, tensor([4, 4]))
