"""Dense `refine` and `eigsh` as registered operators, for torch.compile, torch.export and meta.

A solve depends on its data, so a tracer cannot look inside. torch.ops.torch_subeig.eigenpairs runs
the ordinary function, and records its backward. An operator can return only tensors, so that record
and the report each ride on the storage of a small one, a ticket. Where the ticket was copied, or
the compiler has reused the matrix's memory, the backward operator solves again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import torch
from torch import Tensor

from ._autograd.transforms import uncompiled
from ._inputs import settings
from ._inputs.start import require_start_shape
from ._result import EigResult, Info
from ._support import torch_private as private
from ._support.tensors import result_dtype, rounded

F = TypeVar("F", bound=Callable[..., EigResult])
# The keywords that the operators take: each one's type in the schema, and in Python.
_OPTIONS: dict[str, tuple[str, Any]] = {
    "k": ("SymInt", (int, torch.SymInt)),
    "which": ("str", str),
    "seed": ("int", int),
    "sigma": ("float", (int, float)),
    "tol": ("float", (int, float)),
    "max_iter": ("int", int),
    "method": ("str", str),
    "dtype": ("ScalarType", torch.dtype),
    "extended": ("bool", bool),
    "check": ("bool", bool),
    "on_failure": ("str", str),
    "steps": ("int", int),
    "nonfinite": ("str", str),
}
_OPTIONAL = "k", "sigma", "tol", "max_iter", "dtype", "steps"
_UNUSED = {"callback": None, "progress": False, "orthogonal_to": None, "M_inverse": None}
_SCHEMA = ", ".join(f"{kind}? {name}=None" for name, (kind, _) in _OPTIONS.items())
# Before 2.7, Dynamo cannot make a subclass of tuple, as a result is.
_DYNAMO_MAKES_RESULTS = torch.__version__ >= "2.7"
_functions: dict[str, Callable[..., EigResult]] = {}


def traceable(second: str) -> Callable[[F], F]:
    """For `refine` or `eigsh`, with the name of its second argument. Calls that the operator does
    not take break the graph, as `uncompiled` has it."""

    def decorate(function: F) -> F:
        _functions[second], eager = function, uncompiled(function)

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> EigResult:
            A = args[0] if args else kwargs.get("A")
            able = _DYNAMO_MAKES_RESULTS or not torch.compiler.is_dynamo_compiling()
            traced = torch.compiler.is_compiling() or private.in_make_fx()
            if able and isinstance(A, Tensor) and (traced or A.is_meta):
                given = {**dict(zip(("A", second)[: len(args)], args[:2], strict=True)), **kwargs}
                if len(given) == len(args) + len(kwargs) and _suits_the_operator(given, second):
                    return _by_the_operator(given)
            if not torch.compiler.is_compiling() and traced:
                raise NotImplementedError(
                    "make_fx can trace only a solve on dense tensors, with plain keywords."
                )
            return eager(*args, **kwargs)

        return cast(F, wrapper)

    return decorate


def _suits_the_operator(given: dict[str, Any], second: str) -> bool:
    if private.active() or private.in_dual_level() or (given.get("X") is None) == (second == "X"):
        return False
    for name, value in given.items():
        if name in ("A", "X", "M"):
            dense = isinstance(value, Tensor) and value.layout == torch.strided
            suits = value is None or (dense and not value.is_nested)
        elif name in _OPTIONS:
            suits = isinstance(value, _OPTIONS[name][1]) or (value is None and name in _OPTIONAL)
        else:
            suits = name in _UNUSED and value is _UNUSED[name]
        if not suits:
            return False
    return True


def _by_the_operator(given: dict[str, Any]) -> EigResult:
    A, X, M = given["A"], given.get("X"), given.get("M")
    records = torch.is_grad_enabled() and (A.requires_grad or (M is not None and M.requires_grad))
    options = [given.get(name) for name in _OPTIONS]
    X = None if X is None else X.detach()
    values, vectors, report, _ = torch.ops.torch_subeig.eigenpairs(A, X, M, records, *options)
    if A.is_meta or private.is_exporting():
        return EigResult(values, vectors)  # an exported program keeps only constants
    return EigResult(values, vectors, Info.deferred(functools.partial(_report_on, report), {}))


@uncompiled
def _report_on(ticket: Tensor) -> dict[str, Any]:
    info = None if private.overrides_dispatch(ticket) else _carried(ticket)
    if info is None:
        raise RuntimeError("There is no info inside a traced program.")
    return cast(Info, info).__getstate__()


class _Record(NamedTuple):
    """A solve, with the leaves of its autograd graph."""

    A: Tensor
    M: Tensor | None
    result: EigResult


def _ticket(load: Any) -> Tensor:
    ticket = torch.zeros(1, dtype=torch.uint8, device="cpu")
    vars(ticket.untyped_storage())["load"] = load
    return ticket


def _carried(ticket: Tensor) -> Any:
    return vars(ticket.untyped_storage()).get("load")


def _keywords(options: tuple[Any, ...]) -> dict[str, Any]:
    return {
        name: value for name, value in zip(_OPTIONS, options, strict=False) if value is not None
    }


def _solve(A: Tensor, X: Tensor | None, M: Tensor | None, records: bool, *options: Any) -> _Record:
    def leaf(B: Tensor) -> Tensor:
        return B.detach().requires_grad_(records and (B.is_floating_point() or B.is_complex()))

    with private.ordinary_dispatch(records):
        A, M = leaf(A), None if M is None else leaf(M)
        solve = _functions["k"] if X is None else functools.partial(_functions["X"], X=X)
        return _Record(A, M, solve(A, M=M, **_keywords(options)))


def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "In a compiled or exported program a solve has only a first derivative, in reverse mode. "
        "For forward mode or a second derivative, call it outside that program."
    )


def _eigenpairs(
    A: Tensor, X: Tensor | None, M: Tensor | None, records: bool, *options: Any
) -> tuple[Tensor, ...]:
    if private.in_dual_level():
        _refuse()
    record = _solve(A, X, M, records, *options)
    pairs = (B.detach().clone(memory_format=torch.contiguous_format) for B in record.result)
    return *pairs, _ticket(record.result.info), _ticket(record if records else None)


def _fake_eigenpairs(
    A: Tensor, X: Tensor | None, M: Tensor | None, _: bool, *options: Any
) -> tuple[Tensor, ...]:
    keywords = _keywords(options)
    k = keywords.pop("k", 6 if X is None else None)
    asked, tensors = settings.parse(**keywords), [B for B in (A, X, M) if B is not None]
    if A.ndim < 2 or A.shape[-1] != A.shape[-2]:
        raise ValueError(f"A must be a square matrix, but has shape {tuple(A.shape)}.")
    most = A.shape[-1] if X is None else require_start_shape(X, A.shape[-1]).shape[-1]
    if not 1 <= (k := most if k is None else k) <= most:
        raise ValueError(f"k = {k} must be at least 1, and at most {most}.")
    dtype = asked.dtype or result_dtype(*(B.dtype for B in tensors))
    is_complex = asked.is_complex or any(B.is_complex() for B in tensors)
    vectors = A.new_empty(*A.shape[:-1], k, dtype=torch.complex64 if is_complex else dtype)
    tickets = (torch.empty(1, dtype=torch.uint8, device="cpu") for _ in range(2))
    return A.new_empty(*A.shape[:-2], k, dtype=dtype), rounded(vectors, dtype), *tickets


def _is_kept(kept: Tensor | None, given: Tensor | None) -> bool:
    if kept is None or given is None:
        return kept is given
    return kept.is_set_to(given) or torch.equal(kept, given)


def _eigenpairs_backward(
    values_bar: Tensor,
    vectors_bar: Tensor,
    ticket: Tensor,
    A: Tensor,
    X: Tensor | None,
    M: Tensor | None,
    *options: Any,
) -> tuple[Tensor, ...]:
    record = _carried(ticket)
    if record is None or not (_is_kept(record.A, A) and _is_kept(record.M, M)):
        record = _solve(A, X, M, True, *options)
    leaves = [B for B in (record.A, record.M) if B is not None and B.requires_grad]
    with private.ordinary_dispatch(True):
        found = torch.autograd.grad(record.result, leaves, (values_bar, vectors_bar), True)
        gradients = iter([G.resolve_conj().contiguous() for G in found])
    return tuple(
        next(gradients) if B is not None and B.requires_grad else A.new_zeros(0)
        for B in (record.A, record.M)
    )


def _fake_backward(*arguments: Any) -> tuple[Tensor, ...]:
    A, _, M = arguments[3:6]
    inexact = [B is not None and (B.is_floating_point() or B.is_complex()) for B in (A, M)]
    return tuple(
        B.new_empty(B.shape) if has else A.new_empty(0)
        for B, has in zip((A, M), inexact, strict=True)
    )


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(output[3], *inputs[:3])
    ctx.options = inputs[4:]


def _backward(ctx: Any, values_bar: Tensor, vectors_bar: Tensor, *_: Any) -> tuple[Any, ...]:
    arguments = values_bar, vectors_bar, *ctx.saved_tensors, *ctx.options
    A_bar, M_bar = torch.ops.torch_subeig.eigenpairs_backward(*arguments)
    needed = ctx.needs_input_grad
    return (
        A_bar if needed[0] else None,
        None,
        M_bar if needed[2] else None,
        *[None] * len(needed[3:]),
    )


_library = torch.library.Library("torch_subeig", "FRAGMENT")
# A replayed graph would run none of the Python that fills the tickets.
_TAGS = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []
for _name, _arguments, _count, _real, _fake in (
    (
        "eigenpairs",
        "Tensor A, Tensor? X, Tensor? M, bool records",
        4,
        _eigenpairs,
        _fake_eigenpairs,
    ),
    (
        "eigenpairs_backward",
        "Tensor values_bar, Tensor vectors_bar, Tensor ticket, Tensor A, Tensor? X, Tensor? M",
        2,
        _eigenpairs_backward,
        _fake_backward,
    ),
):
    _results = ", ".join(["Tensor"] * _count)
    _library.define(f"{_name}({_arguments}, {_SCHEMA}) -> ({_results})", tags=_TAGS)
    _library.impl(_name, _real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_subeig::{_name}", _fake, lib=_library)
torch.library.register_autograd(
    "torch_subeig::eigenpairs", _backward, setup_context=_setup_context, lib=_library
)
torch.library.register_autograd("torch_subeig::eigenpairs_backward", _refuse, lib=_library)
