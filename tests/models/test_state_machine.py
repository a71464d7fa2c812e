"""After any sequence of changes, the model predicts what one built afresh predicts."""

import copy
import pickle

import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from oracles import KERNELS, assert_close, rand, wave_data

from gpytorch_precon import GradientEnhancedGP

SIZES = st.floats(0.2, 2)


class ModelMachine(RuleBasedStateMachine):
    """Keeps its own record of the data and settings, from which to build the reference."""

    @initialize(
        shape=st.sampled_from([(5, 2), (3, 6)]),
        noise=st.sampled_from([None, 0.0, 0.01]),
        kernel=st.sampled_from(KERNELS),
        scaled=st.booleans(),
    )
    def start(self, shape, noise, kernel, scaled):
        torch.manual_seed(0)
        self.d, self.noise, self.kernel_class, self.scaled = shape[1], noise, kernel, scaled
        self.max_cond, self.floor, self.points, self.lent = 1e5, 0.0, rand(3, self.d), []
        self.X, self.Y = wave_data(*shape)
        self.model = self.build(*self.lend(self.X, self.Y))

    def build(self, X, Y):
        kernel = self.kernel_class(
            ard_num_dims=self.d,
            max_cond=self.max_cond,
            lengthscale_constraint=GreaterThan(self.floor),
        )
        kernel = ScaleKernel(kernel) if self.scaled else kernel
        return GradientEnhancedGP(X, Y, self.noise, covar_module=kernel)

    def lend(self, *tensors):
        """Copies for the model, which the caller may edit later."""
        copies = [tensor.clone() for tensor in tensors]
        self.lent += copies
        return copies

    @property
    def leaf(self):
        return getattr(self.model.covar_module, "base_kernel", self.model.covar_module)

    @rule()
    def fit(self):
        mll = ExactMarginalLogLikelihood(self.model.likelihood, self.model)
        fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 1}})

    @rule()
    def take_a_training_step(self):
        model = self.model.train()
        mll, adam = (
            ExactMarginalLogLikelihood(model.likelihood, model),
            torch.optim.Adam(model.parameters(), lr=0.1),
        )
        adam.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        adam.step()

    @rule(through_float32=st.booleans())
    def convert(self, through_float32):
        if through_float32:
            self.model.float()
            self.X, self.Y = self.X.float().double(), self.Y.float().double()
        self.model.to(self.X)

    @rule(mode=st.booleans())
    def set_mode(self, mode):
        self.model.train(mode)

    @rule(n=st.integers(2, 6))
    def set_data(self, n):
        self.X, self.Y = wave_data(n, self.d)
        self.model.set_train_data(*self.lend(self.X, self.Y), strict=False)

    @rule(factor=SIZES, in_place=st.booleans())
    def scale_targets(self, factor, in_place):
        self.Y = factor * self.Y
        if in_place:
            self.model.train_targets.mul_(factor)
        else:
            (self.model.train_targets,) = self.lend(self.Y)

    @rule(in_place=st.booleans())
    def shift_inputs(self, in_place):
        self.X = self.X + 0.25
        if in_place:
            self.model.train_inputs[0].add_(0.25)
        else:
            self.model.train_inputs = self.lend(self.X)

    @rule(size=SIZES)
    def set_lengthscale(self, size):
        self.leaf.lengthscale = self.floor + size

    @rule(size=SIZES)
    def set_mean(self, size):
        self.model.raw_mean.data.fill_(size)

    @rule(size=SIZES)
    def set_learned_noise(self, size):
        if self.noise is None:
            self.model.likelihood.noise = size / 100

    @rule(max_cond=st.sampled_from([1e2, 1e5]))
    def set_max_cond(self, max_cond):
        self.leaf.max_cond = self.max_cond = max_cond

    @rule(floor=st.sampled_from([0.0, 0.25]))
    def set_constraint(self, floor):
        self.floor = floor
        self.leaf.register_constraint("raw_lengthscale", GreaterThan(floor).double())

    @rule(values_only=st.booleans())
    def condition(self, values_only):
        X, Y = wave_data(1, self.d)
        self.model = self.model.condition_on_observations(
            *self.lend(X, Y[:, :1] if values_only else Y)
        )
        if values_only:
            Y[:, 1:] = torch.nan
        self.X, self.Y = torch.cat([self.X, X]), torch.cat([self.Y, Y])

    @rule(pickled=st.booleans())
    def copy_and_spoil_the_original(self, pickled):
        original, leaf = self.model, self.leaf
        self.model = pickle.loads(pickle.dumps(original)) if pickled else copy.deepcopy(original)
        original.train_targets.add_(1)
        leaf.lengthscale = 7.0

    @rule(through_parent=st.booleans())
    def load_a_state(self, through_parent):
        modules = [self.model, self.build(*wave_data(4, self.d))]
        if through_parent:
            modules = [torch.nn.ModuleList([module]) for module in modules]
        modules[0].load_state_dict(modules[1].state_dict())

    @rule()
    def edit_the_callers_tensors(self):
        for tensor in self.lent:
            tensor.mul_(2)

    @invariant()
    def predicts_as_a_fresh_model(self):
        fresh, mode = self.build(self.X, self.Y), self.model.training
        fresh.load_state_dict(self.model.state_dict())
        for method in ("posterior", "gradient_posterior"):
            actual, expected = (
                getattr(model, method)(self.points, observation_noise=True)
                for model in (self.model, fresh)
            )
            assert_close(actual.mean, expected.mean, 1e-6)
            assert_close(actual.variance, expected.variance, 1e-6)
        assert torch.equal(self.model.train_inputs[0], self.X)
        self.model.train(mode)


TestModelMachine = ModelMachine.TestCase
TestModelMachine.settings = settings(max_examples=40, stateful_step_count=15)
