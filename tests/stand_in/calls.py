"""The stand-in as Python sees it: a tensor's device, transfers, and `device=` arguments."""

import torch
from torch.overrides import TorchFunctionMode

from .memory import StandIn, place_of, storage_of, tensors_in

HOST, DEVICE = StandIn.HOST, StandIn.DEVICE
_FROM_DATA = ("tensor", "as_tensor", "asarray", "new_tensor")
_SPECIAL = {"to", "cpu", "cuda", "numpy", "__array__", "tolist", "pin_memory"}
_PLAIN = {
    "data_ptr",
    "get_device",
    "_parse_to",
    "stride",
    "element_size",
    "dim",
    "__len__",
    "numel",
    "is_contiguous",
}


class Calls(TorchFunctionMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, _, arguments=(), options=None):
        name, options, gpu = getattr(function, "__name__", ""), options or {}, self.gpu
        if name == "__get__":
            return self._attribute(function, arguments[0])
        if name in _SPECIAL:
            return getattr(self, "_on_" + name.strip("_"))(*arguments, **options)
        if function is torch.device or name in _PLAIN:
            return function(*arguments, **options)
        if options.get("device") is not None:
            return self._with_device(function, name, arguments, dict(options))
        if name == "new_tensor" and self._is_there(arguments[0]):
            gpu.wait("a tensor from Python's data")
        before = gpu.unattached, gpu.beside
        # Lists that index a tensor become tensors on the host.
        gpu.unattached, gpu.beside = HOST, () if "item" in name else arguments
        try:
            return function(*arguments, **options)
        finally:
            gpu.unattached, gpu.beside = before

    def _is_there(self, tensor):
        return place_of(tensor) != HOST

    def _place(self, device):
        return DEVICE if torch.device(device).type == self.gpu.device.type else HOST

    def _attribute(self, getter, tensor):
        device, name = self.gpu.device, getattr(getter.__self__, "__name__", "")
        if name in ("device", "is_cpu", "is_cuda", "is_mps") and self._is_there(tensor):
            return device if name == "device" else name == f"is_{device.type}"
        return getter(tensor)

    def _with_device(self, function, name, arguments, options):
        place = self._place(options["device"])
        if place == DEVICE:
            options["device"] = "cpu"
        if name in _FROM_DATA or name.startswith("sparse_"):
            if place == DEVICE and not tensors_in(arguments[name == "new_tensor" :]):
                self.gpu.wait("a tensor from Python's data")
            if name != "new_tensor":
                arguments = [
                    self._moved(item, place) if isinstance(item, torch.Tensor) else item
                    for item in arguments
                ]
        shaped = name.endswith("_like") or name.startswith("new_")
        with self.gpu.placing(place, place if shaped else None):
            return function(*arguments, **options)

    def _moved(self, tensor, place, non_blocking=False, copy=False, **options):
        if self._is_there(tensor) == (place == DEVICE):
            return tensor.to(copy=copy, **options)
        return self.gpu.transfer(tensor, place, non_blocking, **options)

    def _on_to(self, tensor, *arguments, copy=False, **options):
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*arguments, **options)
        if arguments and isinstance(arguments[0], torch.Tensor):
            place = DEVICE if self._is_there(arguments[0]) else HOST
        elif device is None:
            place = DEVICE if self._is_there(tensor) else HOST
        else:
            place = self._place(device)
        options = {"dtype": dtype or tensor.dtype, **({"memory_format": layout} if layout else {})}
        return self._moved(tensor, place, non_blocking, copy, **options)

    def _on_cpu(self, tensor):
        return self._moved(tensor, HOST)

    def _on_cuda(self, tensor):
        return self._moved(tensor, DEVICE)

    def _on_pin_memory(self, tensor):
        copy = tensor.clone()
        storage_of(copy).pinned = True
        return copy

    def _on_numpy(self, tensor, force=False):
        if not self._is_there(tensor):
            return tensor.numpy(force=force)
        if not force:
            raise TypeError(f"can't convert {self.gpu.device} device type tensor to numpy")
        return self._on_cpu(tensor.detach()).numpy()

    def _on_array(self, tensor, dtype=None):
        return self._on_numpy(tensor).astype(dtype or tensor.numpy().dtype, copy=False)

    def _on_tolist(self, tensor):
        if self._is_there(tensor):
            self.gpu.wait("tolist")
        return tensor.tolist()
