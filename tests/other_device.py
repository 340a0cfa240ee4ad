"""A device that is not the CPU, with real values, and a process group that takes its tensors alone.

As on a GPU, its tensors cannot meet the CPU's or become NumPy arrays. Registering it lasts for the
whole process, so tests import this file in a process of their own.
"""

import torch
import torch.distributed as dist
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import DDPStrategy
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("other")
torch.other.get_amp_supported_dtype = lambda: [torch.float16]
DEVICE, CPU = torch.device("other", 0), torch.device("cpu")
aten = torch.ops.aten
# A GPU allows indices and copies from the CPU.
_MAY_MIX = (aten.copy_, aten.index, aten.index_put_, aten._index_put_impl_, aten.index_put)


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout
        )
        self.inner = inner
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})

    def tolist(self):
        return self.inner.tolist()

    def __reduce_ex__(self, protocol):
        return self.inner.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = Remote(self.inner.detach().clone())
        return torch.nn.Parameter(twin) if isinstance(self, torch.nn.Parameter) else twin

    def __format__(self, spec):
        return format(self.inner, spec)


def _run(function, args, kwargs):
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    remote, target = any(isinstance(x, Remote) for x in tensors), kwargs.get("device")
    if not remote and (target is None or target.type != DEVICE.type):
        return function(*args, **kwargs)
    local = any(x.ndim and not isinstance(x, Remote) for x in tensors)
    if remote and local and function.overloadpacket not in _MAY_MIX:
        raise RuntimeError(f"{function} was given tensors on two devices")
    inner, options = tree_map(lambda x: x.inner if isinstance(x, Remote) else x, (args, kwargs))
    result = function(*inner, **({**options, "device": CPU} if target else options))
    if target == CPU or (function.overloadpacket is aten.copy_ and not isinstance(args[0], Remote)):
        return result
    result = tree_map(lambda x: Remote(x) if isinstance(x, torch.Tensor) else x, result)
    return return_and_correct_aliasing(function, args, kwargs, result) if remote else result


class OnDevice(TorchDispatchMode):
    """Catches the operations that create a tensor on the device."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


# torch.tensor and its kin bypass modes, and go straight to the device's kernels.
_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Remote(torch.empty_strided(size, stride, dtype=dtype)),
)
_kernels.impl("_copy_from", lambda source, target, *_: (target.inner.copy_(source), target)[1])


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")


torch.Generator = _Generator


class Mirror(dist.ProcessGroup):
    """Rank 0 of two, whose other rank always holds the same. Like NCCL, it refuses the CPU."""

    calls = 0

    def _done(self, tensors):
        if any(tensor.device.type != DEVICE.type for tensor in tensors):
            raise RuntimeError("the process group was given a tensor on the CPU")
        Mirror.calls += 1
        future = torch.futures.Future()
        future.set_result(None)
        return torch._C._distributed_c10d._create_work_from_future(future)

    def allreduce(self, tensors, options):
        if options.reduceOp == dist.ReduceOp.SUM:
            for tensor in tensors:
                tensor.mul_(2)
        return self._done(tensors)

    def allgather(self, outputs, tensors, opts=None):
        for output in outputs[0]:
            output.copy_(tensors[0])
        return self._done(tensors)

    def broadcast(self, tensors, options):
        return self._done(tensors)

    def barrier(self, opts=None):
        return self._done([])

    def getBackendName(self):
        return "mirror"


dist.Backend.register_backend(
    "mirror", lambda store, rank, size, _: Mirror(rank, size), devices=["cpu"]
)


class OtherAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass

    @staticmethod
    def get_parallel_devices(devices):
        return [DEVICE] * devices


class MirrorStrategy(DDPStrategy):
    """Lightning's own reductions. Gradients are not shared, which is torch's business."""

    def _configure_launcher(self):
        pass

    def setup_distributed(self):
        self.set_world_ranks()
        if not dist.is_initialized():
            dist.init_process_group("mirror", store=dist.HashStore(), rank=0, world_size=2)

    def configure_ddp(self):
        pass

    def determine_ddp_device_ids(self):
        return None

    def broadcast(self, value, src=0):
        return value


def run_on_device(arguments):
    """The command on two such devices. Returns how many collective calls it made."""
    from lightning_fbsde.cli.main import main

    classes = {"accelerator": "OtherAccelerator", "strategy": "MirrorStrategy"}
    chosen = [f"--trainer.{key}={{class_path: {__name__}.{name}}}" for key, name in classes.items()]
    before = Mirror.calls
    with OnDevice():  # A tensor subclass has no views in inference mode.
        assert (
            main([*arguments, *chosen, "--trainer.devices=2", "--trainer.inference_mode=false"])
            == 0
        )
    return Mirror.calls - before
