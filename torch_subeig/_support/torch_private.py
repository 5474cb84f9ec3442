"""Every private name of torch's that the package uses. The tests have a case for
each, since some would otherwise stop matching in silence."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.utils import unwrap_dead_wrappers
from torch.autograd import forward_ad
from torch.utils import _python_dispatch, _pytree

register_pytree_node, tree_map_only = _pytree.register_pytree_node, _pytree.tree_map_only


# Whether a torch.func transform is running.
active: Callable[[], bool] = torch._C._are_functorch_transforms_active
is_wrapped: Callable[[Tensor], bool] = _functorch.is_functorch_wrapped_tensor


def depth() -> int:
    return len(_functorch.get_interpreter_stack() or ())


def forward_depth() -> int:
    stack = _functorch.get_interpreter_stack()
    return sum(level.key() == _functorch.TransformType.Jvp for level in stack) if stack else 0


def unwrapped(tensor: Tensor) -> Tensor:
    while is_wrapped(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def layout_of(tensor: Tensor) -> torch.layout:
    """In torch 2.6, a sparse tensor under a transform claims to be strided."""
    return (unwrapped(tensor) if is_wrapped(tensor) else tensor).layout


def suspended() -> AbstractContextManager[Any]:
    """Inside, new tensors are plain ones, whose memory a kernel can reach."""
    return torch._C._DisableFuncTorch()


def apply_plainly(function: Any, arguments: Sequence[Any]) -> Any:
    """`function.apply` outside torch.func, for all its arguments by position. Torch's own would
    first bind them to the signature, which takes as long as the rest."""
    alive = unwrap_dead_wrappers(tuple(arguments))
    return super(torch.autograd.Function, function).apply(*alive)


@contextmanager
def ordinary_dispatch(records: bool) -> Iterator[None]:
    """For the implementation of a registered operator, where torch has switched autograd off, and
    may ignore a lazy conjugation too. Inside, that counts again; and so does autograd, if it
    `records`."""
    names = ["Conjugate", "Negative", "ZeroTensor"]
    with ExitStack() as stack:
        for name in names + ["AutogradFunctionality", "ADInplaceOrView"] * records:
            key = getattr(torch._C.DispatchKey, name)
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        stack.enter_context(torch.set_grad_enabled(records))
        yield


def forward_mode() -> AbstractContextManager[Any]:
    """Inside, tangents propagate even within a `jvp` rule."""
    return forward_ad._set_fwd_grad_enabled(True)


def in_dual_level() -> bool:
    return forward_ad._current_level >= 0


def current_device() -> int:
    return torch._C._cuda_getDevice()


def stream_of(tensor: Tensor) -> int:
    """The handle of the current stream on its GPU, or else zero. The public way to these two costs
    twice as much as a launch."""
    device = tensor.get_device()
    return torch._C._cuda_getCurrentRawStream(device) if device >= 0 and tensor.is_cuda else 0


def compiler_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


def overrides_dispatch(tensor: Tensor) -> bool:
    """Whether its class computes torch's operators itself. It may then have no storage."""
    return torch._C._dispatch_keys(tensor).has(torch._C.DispatchKey.Python)


def without_subclasses() -> AbstractContextManager[Any]:
    """Inside, no subclass's `__torch_function__` is called."""
    return torch._C.DisableTorchFunctionSubclass()


def coo_entries(A: Tensor) -> tuple[Tensor, Tensor]:
    """The indices and values as they are stored, coalesced or not."""
    return A._indices(), A._values()


def is_cast(node: Any) -> bool:
    return node is not None and node.name() == "ToCopyBackward0"


def compressed_source(node: Any) -> Tensor | None:
    """The values that went into a compressed tensor's constructor, if this node is one."""
    if node is not None and node.name() == "SparseCompressedTensorBackward0":
        return node._saved_values
    return None


def coo_result(node: Any) -> Tensor | None:
    """What came out of the COO constructor, if this node is that."""
    is_constructor = node.name() == "SparseCooTensorWithDimsAndTensorsBackward0"
    return node._saved_result.detach() if is_constructor else None


def output_types(node: Any) -> list[torch.dtype]:
    """Of the tensors that the operation behind this node returned."""
    return [output.dtype for output in node._input_metadata]


def is_reentrant_checkpoint(node: Any) -> bool:
    return node.name() == "CheckpointFunctionBackward"


def is_error(node: Any) -> bool:
    """Whether it is what `once_differentiable` leaves in place of a derivative."""
    return node is not None and node.name().endswith("Error")


def in_backward() -> bool:
    """As when a checkpoint is recomputed."""
    return torch._C._current_graph_task_id() != -1


def may_be_checkpointed() -> bool:
    """A reentrant checkpoint runs inside a Function's forward, which switches forward mode off.
    The other kind hooks the saved tensors; before torch 2.8, nothing shows that."""
    if torch.is_inference_mode_enabled():
        return False
    hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    hooked = torch.is_grad_enabled() if hooks is None else hooks(True) is not None
    return hooked or not torch._C._is_fwd_grad_enabled()


def hooks_of(tensor: Tensor) -> dict[int, Any] | None:
    """The very dictionary from which autograd runs them."""
    return tensor._backward_hooks


def node_number(node: Any) -> int:
    """Nodes of autograd's graph are numbered as they are made."""
    return node._sequence_nr()


def next_node_number() -> int:
    return torch._C._autograd._get_sequence_nr()


# Up to torch 2.11, Dynamo takes `torch.compiler.is_exporting()` for true in any compilation.
_DYNAMO_TELLS_EXPORT = torch.__version__ >= "2.12"


def is_exporting() -> bool:
    if _DYNAMO_TELLS_EXPORT:
        return torch.compiler.is_exporting()
    return getattr(torch.compiler, "_is_exporting_flag", False)


def in_make_fx() -> bool:
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def unseen_by_checkpoints() -> AbstractContextManager[Any]:
    """A selective checkpoint expects a repeat to run the very operators of the first call."""
    mode = _python_dispatch._get_current_dispatch_mode()
    watched = type(mode).__module__ == "torch.utils.checkpoint"
    return _python_dispatch._pop_mode_temporarily() if watched else nullcontext()


fused_weight_norm = torch._weight_norm
