"""If one of these fails on a new torch, mend torch_subeig/_support/torch_private.py."""

import re
import subprocess
import sys
from pathlib import Path

import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

from torch_subeig._support import torch_private as private

from .test_gate import Tagged, Wrapper

INDEX = torch.tensor([0, 1, 2])
NAMES = (
    r"\btorch\.(\w+\.)*_[A-Za-z]|from torch\S* import _|forward_ad\._"
    r"|\._(indices|values)\(|\._saved_|Backward\d"
)


def test_no_other_file_uses_a_private_name():
    files = Path(private.__file__).parents[1].rglob("*.py")
    assert [file.name for file in files if re.search(NAMES, file.read_text())] == [
        "torch_private.py"
    ]


def test_transforms_are_seen():
    seen = []

    def look(x):
        with private.suspended():
            fresh = torch.ones(1) * 2
        plain = [not private.is_wrapped(t) for t in (x, private.unwrapped(x), fresh)]
        seen.append((private.active(), private.depth(), private.forward_depth(), plain))
        return x.sum()

    for transform in (lambda f: f, torch.func.grad, torch.func.hessian):
        transform(look)(torch.ones(2))
    inside = [False, True, True]
    assert seen == [(False, 0, 0, [True] * 3), (True, 1, 0, inside), (True, 3, 1, inside)]


def test_an_operator_can_be_given_autograd_and_lazy_conjugates_again():
    x = torch.tensor([1j], requires_grad=True)
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with torch._C._AutoDispatchBelowAutograd(), guard(keys.Conjugate, True):
        with private.ordinary_dispatch(True):
            y = 2 * x.conj()
        assert not (2 * x).requires_grad
    assert y.requires_grad and y.item() == -2j


def test_forward_mode_can_be_seen_and_switched_on():
    seen = []

    class Identity(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            with private.forward_mode():
                seen.append(forward_ad.unpack_dual(2 * dual).tangent)
            return x.clone()

        @staticmethod
        def jvp(ctx, tangent):
            return tangent

    assert not private.in_dual_level()
    with forward_ad.dual_level():
        assert private.in_dual_level()
        Identity.apply(dual := forward_ad.make_dual(torch.ones(()), torch.ones(())))
    assert seen == [2]


def test_the_compiler_is_seen_once_it_is_used():
    program = """
import torch
from torch_subeig._support.torch_private import compiler_is_loaded
assert not compiler_is_loaded()
torch.compiler.disable(abs)
assert compiler_is_loaded()"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_autograd_nodes_are_recognised():
    values = torch.ones(2, requires_grad=True)
    compressed = torch.sparse_csr_tensor(INDEX, INDEX[:2], values, (2, 2))
    assert private.compressed_source(compressed.grad_fn) is values
    assert private.is_cast(compressed.to(torch.float64).grad_fn)
    indices = torch.tensor([[1, 1], [0, 0]])
    coo = torch.sparse_coo_tensor(indices, values)
    stored = private.coo_entries(private.coo_result(coo.grad_fn))
    assert torch.equal(stored[0], indices) and torch.equal(stored[1], values)


def test_results_are_trees():
    from torch_subeig import eigsh

    result = eigsh(torch.eye(3), 1)
    doubled = private.tree_map_only(torch.Tensor, lambda x: 2 * x, result)
    assert doubled.eigenvalues == 2 and doubled.info is result.info


def test_subclasses_are_told_apart():
    assert private.overrides_dispatch(Wrapper(torch.ones(1)))
    assert not private.overrides_dispatch(tagged := torch.ones(1).as_subclass(Tagged))
    with private.without_subclasses():
        assert type(tagged + 1) is torch.Tensor


def test_checkpoints_are_seen():
    seen = []

    def look(x):
        seen.append((private.may_be_checkpointed(), private.in_backward()))
        return x.half().sin()

    for reentrant in (False, True):
        y = checkpoint(look, torch.ones(1, requires_grad=True), use_reentrant=reentrant)
        assert private.is_reentrant_checkpoint(y.grad_fn) == reentrant
        assert private.output_types(y.grad_fn) == [torch.float16]
        y.backward()
        assert seen[-2] == (True, False) and seen[-1][1]
    with torch.no_grad():
        assert not private.may_be_checkpointed()


def test_a_function_can_be_applied_without_binding_its_arguments():
    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda x: 2 * x)
        setup_context = staticmethod(lambda ctx, inputs, output: None)
        backward = staticmethod(lambda ctx, cotangent: 5 * cotangent)

    x = torch.ones((), requires_grad=True)
    y = private.apply_plainly(Doubled, [x])
    assert (y.item(), torch.autograd.grad(y, x)[0].item()) == (2, 5)


def test_the_current_device_and_stream(cuda):
    with torch.cuda.stream(side := torch.cuda.Stream()):
        assert private.stream_of(torch.ones(1, device=cuda)) == side.cuda_stream != 0
    assert private.current_device() == torch.cuda.current_device()


def test_hooks_and_the_numbers_of_nodes_are_seen():
    x, first = torch.ones(1, requires_grad=True), private.next_node_number()
    x.register_hook(torch.neg)
    assert [*private.hooks_of(x).values()] == [torch.neg]
    assert first <= private.node_number(x.exp().grad_fn) < private.next_node_number()


def test_make_fx_is_seen():
    seen = [private.in_make_fx()]
    make_fx(lambda x: seen.append(private.in_make_fx()) or x + 1)(INDEX)
    assert seen == [False, True]


def test_export_is_told_from_compilation():
    class Flag(torch.nn.Module):
        def forward(self, x):
            return x + private.is_exporting()

    assert torch.compile(Flag(), backend="eager", fullgraph=True)(INDEX)[0] == 0
    if hasattr(torch.compiler, "is_exporting"):
        assert torch.export.export(Flag(), (INDEX,), strict=True).module()(INDEX)[0] == 1
