"""What the package relies on in PyTorch's insides. A failure here means that PyTorch changed."""

import torch
from torch.nn import Linear, Module, Sequential

from gpytorch_precon.hosts.pytorch import count_edits, own_modules, own_tensors


def test_a_modules_own_tensors_and_children_are_those_of_the_public_iterators():
    module, child = Linear(2, 2), Linear(1, 1)
    module.register_buffer("unit", torch.ones(1))
    module.first = module.second = child
    public = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
    assert [(name, id(t)) for name, t in own_tensors(module)] == [(n, id(t)) for n, t in public]
    assert list(own_modules(module)) == [("first", child), ("second", child)]


def test_an_edit_through_a_view_is_counted_and_a_read_is_not():
    tensor = torch.zeros(3)
    before = count_edits(tensor)
    tensor.sum()
    assert count_edits(tensor) == before
    tensor[1:].add_(1)
    assert count_edits(tensor) > before


def test_a_parent_reaches_the_hooks_for_loading_and_converting():
    calls = []

    class Hooked(Module):
        def _load_from_state_dict(self, state_dict, prefix, *args):
            calls.append(prefix)

        def _apply(self, function, *args, **kwargs):
            calls.append(function(torch.zeros(())).dtype)

    parent = Sequential(Hooked())
    parent.load_state_dict({})
    parent.double()
    assert calls == ["0.", torch.float64]
