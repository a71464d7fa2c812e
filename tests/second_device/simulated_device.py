"""A second PyTorch device, which computes on the CPU but refuses CPU operands as CUDA does.

Its tensors are plain ``torch.Tensor``s, and each of their storages stands for one on the CPU.
Importing this registers the device for the rest of the process, so only subprocesses import it.
"""

from functools import cache, partial, reduce
from itertools import chain

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)

aten = torch.ops.aten
_CPU_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# CUDA takes indices from the CPU in these, as their second argument.
_INDEXING = {aten.index, aten.index_put_, aten._index_put_impl_}
# It takes a CPU tensor without dimensions as a number in these, and in pointwise operations.
_FILLING = {aten.fill_, aten.masked_fill_, aten.index_fill_, *_INDEXING}


def _map(function, value):
    """Apply ``function`` inside lists and tuples. PyTorch's ``tree_map`` is too slow for this."""
    if isinstance(value, list | tuple):
        return type(value)([_map(function, item) for item in value])
    return function(value)


def _tensors_in(values):
    items = (value if isinstance(value, list) else [value] for value in values)
    return [item for item in chain(*items) if isinstance(item, torch.Tensor)]


def _point_at(tensor, host):
    """Make ``tensor``, on the device, stand for the CPU tensor ``host``."""
    memory = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), DEVICE, memory.nbytes()
    )
    storage.host = memory
    layout = host.storage_offset(), host.shape, host.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNELS, tensor, storage, *layout)
    return tensor


def _to_device(value):
    if not torch.is_tensor(value):
        return value
    return _point_at(torch._C._acc.create_empty_tensor((0,), value.dtype), value)


def _to_host(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    if isinstance(value, torch.UntypedStorage):
        return value.host
    if not torch.is_tensor(value) or value.is_cpu:
        return value
    layout = value.storage_offset(), value.shape, value.stride()
    return torch.empty(0, dtype=value.dtype).set_(value.untyped_storage().host, *layout)


def _refuse_cpu_operands(operation, args, kwargs, written):
    if operation.overloadpacket in _INDEXING and not args[0].is_cpu:
        args = args[:1] + args[2:]
    takes_numbers = torch.Tag.pointwise in operation.tags or operation.overloadpacket in _FILLING
    for operand in _tensors_in([*args, *kwargs.values()]):
        is_number = takes_numbers and not operand.dim() and all(operand is not t for t in written)
        if operand.is_cpu and not is_number:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")


@cache
def _read_schema(operation):
    """Name all the arguments, those that are written to, and those that are tensors."""
    schema = operation._schema.arguments
    return (
        [argument.name for argument in schema],
        [argument.name for argument in schema if argument.is_write],
        [argument.name for argument in schema if isinstance(argument.type, torch.TensorType)],
    )


def _run(operation, *args, **kwargs):
    names, written_names, tensor_names = _read_schema(operation)
    named = dict(zip(names, args, strict=False)) | kwargs
    written = _tensors_in(named[name] for name in written_names)
    _refuse_cpu_operands(operation, args, kwargs, written)
    hosts = {id(tensor): _to_host(tensor) for tensor in written}

    def to_host(value):
        return hosts[id(value)] if id(value) in hosts else _to_host(value)

    # Python numbers arrive unwrapped, so they may need another overload than the one called.
    if not all(torch.is_tensor(named[name]) for name in tensor_names):
        operation = operation.overloadpacket
    result = operation(*_map(to_host, args), **{k: _map(to_host, v) for k, v in kwargs.items()})
    # An operation may have resized what it wrote to, and must return those very tensors.
    originals = {id(hosts[id(t)]): _point_at(t, hosts[id(t)]) for t in written}
    return _map(lambda v: originals[id(v)] if id(v) in originals else _to_device(v), result)


def _copy(source, destination, non_blocking=False):
    _to_host(destination).copy_(_to_host(source))
    return destination


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    """``deepcopy`` allocates a storage directly, which a device written in Python cannot do."""
    if storage.device != DEVICE:
        return clone(storage)
    return _to_device(torch.empty(0, dtype=torch.uint8).set_(clone(storage.host))).untyped_storage()


torch.UntypedStorage.clone = _clone_storage
_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy, "PrivateUse1")
for _name in torch._C._dispatch_get_registrations_for_dispatch_key("CPU"):
    if _name.startswith("aten::"):
        _path = _name.removeprefix("aten::").split(".")
        _operation = reduce(getattr, [*_path, "default"][:2], aten)
        _library.impl(_operation, partial(_run, _operation), "PrivateUse1")
