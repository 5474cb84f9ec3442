"""Where each tensor lives, and the log of what the device was made to do."""

import sys
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch._C import _functorch


def storage_of(tensor):
    """The object that carries the mark: for a sparse tensor, the storage of its values."""
    if tensor.layout is torch.strided:
        try:
            return tensor.untyped_storage()
        except (NotImplementedError, RuntimeError):
            pass
    with torch._C._DisableTorchDispatch(), torch._C._DisableFuncTorch():
        if _functorch.is_functorch_wrapped_tensor(tensor):
            return storage_of(_functorch.get_unwrapped(tensor))
        if tensor.layout is torch.strided:  # one of autograd's zeros without memory
            return SimpleNamespace(place=StandIn.EITHER)
        plain = tensor.detach()
        return (plain._values() if plain.is_sparse else plain.values()).untyped_storage()


def place_of(tensor):
    return getattr(storage_of(tensor), "place", StandIn.HOST)


def tensors_in(values):
    """Of an operator's arguments or results, among which lists go one level deep."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += [item for item in value if isinstance(item, torch.Tensor)]
    return found


class StandIn:
    """`waits`, `launches` and `operators` list what has happened since the last `clear`."""

    # Autograd's own code makes tensors "on the CPU" that would follow the device of others.
    HOST, DEVICE, EITHER = "host", "device", "either"

    def __init__(self, device):
        self.device = device
        self.unattached = self.HOST  # the place of a tensor that is made from no other
        self.beside = ()  # unless one of these arguments of the present call is on the device
        self.forced = None  # the place of all new tensors, during a transfer
        self.sync_debug_mode = "default"
        self.clear()

    def clear(self):
        self.waits, self.launches, self.operators, self.lapack_on_host = [], [], [], []

    @contextmanager
    def placing(self, unattached=HOST, forced=None):
        before = self.unattached, self.forced, self.beside
        self.unattached, self.forced, self.beside = unattached, forced, ()
        try:
            yield
        finally:
            self.unattached, self.forced, self.beside = before

    def wait(self, cause):
        """Log a synchronisation, with the package's innermost lines."""
        frame, lines = sys._getframe(), []
        while frame and len(lines) < 4:
            _, inside, file = frame.f_code.co_filename.rpartition("/torch_subeig/")
            if inside and not file.startswith(("tests/", "_transfers")):
                lines.append(f"{file}:{frame.f_lineno}")
            frame = frame.f_back
        self.waits.append(" < ".join([cause, *lines]))
        if self.sync_debug_mode == "warn":
            warnings.warn("called a synchronizing CUDA operation", stacklevel=1)

    def transfer(self, tensor, place, non_blocking=False, **options):
        """A differentiable copy. torch waits for an upload too, unless it is `non_blocking` and
        from pinned memory or of at most 64 KB."""
        small = tensor.layout == torch.strided and tensor.nbytes <= 1 << 16
        pinned = getattr(storage_of(tensor), "pinned", small)
        if place == self.HOST or not (non_blocking and pinned):
            self.wait(f"a copy to the {place}")
        with self.placing(forced=place):
            copy = tensor.to(copy=True, **options)
        if copy.grad_fn is not None:
            origin = self.DEVICE if place == self.HOST else self.HOST
            copy.grad_fn.register_prehook(lambda _: setattr(self, "forced", origin))
            copy.grad_fn.register_hook(lambda gradients, _: self._arrived(gradients, origin))
        return copy

    def _arrived(self, gradients, place):
        self.forced = None
        return tuple(None if each is None else self.transfer(each, place) for each in gradients)
