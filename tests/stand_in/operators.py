"""The stand-in beneath autograd: where results live, what may not mix, and what waits."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_subeig._autograd import householder

from .calls import Calls
from .memory import StandIn, place_of, storage_of, tensors_in

HOST, DEVICE, EITHER = StandIn.HOST, StandIn.DEVICE, StandIn.EITHER
# Their CUDA forms read something back: a value, the size of their result, or an error code.
_WAITS = {
    **dict.fromkeys(["_local_scalar_dense", "is_nonzero", "equal", "allclose", "nanmedian"], 1),
    **dict.fromkeys(["nonzero", "masked_select", "_unique2", "unique_consecutive"], 1),
    **dict.fromkeys(["_coalesce", "_to_sparse", "_to_sparse_csr", "_to_sparse_csc"], 1),
    **dict.fromkeys(["_linalg_eigh", "_linalg_svd", "_linalg_check_errors"], 1),
    **dict.fromkeys(["bincount", "repeat_interleave"], 2),
}
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_WATCHED = {*_WAITS, *_INDEXING, "segment_reduce"}
_PRODUCTS = ("mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_")


def _as_tf32(factor):
    return (factor.contiguous().view(torch.int32) & -(1 << 13)).view(torch.float32)


class Operators(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu, self._random = gpu, torch.Generator().manual_seed(0)

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # that wrapper would double the time

    def __torch_dispatch__(self, operator, _, arguments=(), options=None):
        if operator.namespace == "torch_subeig" and type(arguments[0]) is torch.Tensor:
            # Its implementation is Python's.
            with torch._C._EnableTorchFunction(), Calls(self.gpu), self:
                return getattr(householder, "_" + operator._opname)(*arguments, **options or {})
        with torch._C.DisableTorchFunction():
            return self._run(operator, arguments, options or {})

    def _run(self, operator, arguments, options):
        gpu, name = self.gpu, operator.overloadpacket.__name__
        inputs = [] if name == "lift_fresh" else tensors_in([*arguments, *options.values()])
        storages = [storage_of(tensor) for tensor in inputs]
        places = [getattr(storage, "place", HOST) for storage in storages]
        there = DEVICE in places and not gpu.forced
        if there and (HOST in places or name in _WATCHED):
            self._check(name, arguments, options, dict(zip(map(id, inputs), places, strict=True)))
        if not there and "linalg" in name and "norm" not in name:
            gpu.lapack_on_host.append(name)
        if there and name in _PRODUCTS:
            result = self._product(operator, arguments, options)
        else:
            result = operator(*arguments, **options)
        if not inputs:
            place = HOST if name == "lift_fresh" and gpu.unattached == EITHER else gpu.unattached
            place = DEVICE if DEVICE in map(place_of, tensors_in(gpu.beside)) else place
        else:
            fixed = (place for tensor, place in zip(inputs, places, strict=True) if tensor.ndim)
            place = DEVICE if there else EITHER if EITHER in places and HOST not in fixed else HOST
        for tensor in tensors_in([result]):
            storage = storage_of(tensor)
            if id(storage) not in map(id, storages):
                storage.place = gpu.forced or place
            elif getattr(storage, "place", HOST) == EITHER:
                storage.place = place
            if getattr(storage, "place", HOST) == DEVICE:
                self._made(operator, name, tensor)
        return result

    def _made(self, operator, name, tensor):
        if self.gpu.device.type == "mps" and tensor.dtype == torch.float64:
            raise TypeError(f"{operator}: the MPS framework doesn't support float64")
        if not operator.is_view and "empty" not in name:
            self.gpu.operators.append((name, tensor.dtype, tuple(tensor.shape)))

    def _check(self, name, arguments, options, places):
        gpu, written = self.gpu, arguments[0] if name.endswith("_") else options.get("out")
        if name == "copy_":
            target, source = (places[id(tensor)] for tensor in arguments[:2])
            if target == HOST or (source == HOST and arguments[1].ndim and not any(arguments[2:])):
                gpu.wait("copy_")
            return
        mixed = tensors_in([*arguments, *options.values()])
        if name in _INDEXING and places[id(arguments[0])] != HOST:
            mixed = tensors_in([arguments[0], *arguments[2:]])
            for index in tensors_in(arguments[1]):
                if index.dtype == torch.bool or places[id(index)] == HOST:
                    gpu.wait("an index that is a mask, or on the host")
        if any(
            places[id(tensor)] == HOST and (tensor.ndim or tensor is written) for tensor in mixed
        ):
            raise RuntimeError(f"{name}: expected all tensors on {gpu.device}, but found the CPU")
        sized = options.get("output_size") is not None
        checked = name == "segment_reduce" and not options.get("unsafe")
        for _ in range(0 if sized else _WAITS.get(name, checked)):
            gpu.wait(name)

    def _product(self, operator, arguments, options):
        if operator._overloadname == "dtype":  # which only a GPU has
            return arguments[0].to(arguments[2]) @ arguments[1].to(arguments[2])
        *rest, left, right = arguments
        if left.layout == torch.sparse_csr and not rest:
            # cuSPARSE does not promise an order of summation.
            some = left.values() * (torch.rand(left._nnz(), generator=self._random) < 0.5)
            halves = (
                torch.sparse_csr_tensor(
                    left.crow_indices(),
                    left.col_indices(),
                    part,
                    left.shape,
                    check_invariants=False,
                )
                for part in (some, left.values() - some)
            )
            return sum(operator(half, right) for half in halves)
        dense = left.layout == right.layout == torch.strided
        allowed = allows_tf32()
        if dense and allowed and left.dtype == torch.float32:
            left, right = _as_tf32(left), _as_tf32(right)
        return operator(*rest, left, right, **options)


def allows_tf32():
    matmul = torch.backends.cuda.matmul
    return (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )
