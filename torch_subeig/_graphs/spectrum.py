"""One decomposition of a batch of graphs, of which any number of functions can be taken."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autograd.matrix_function import Response
from .._autograd.transforms import uncompiled
from .._inputs.settings import Settings
from .._kernels.precision import without_autocast
from .._support import torch_private as private
from .._support.devices import returned_to
from .._support.tensors import as_dense, result_dtype, rounded
from .._support.transfers import upload
from .edges import read_pairs
from .eigenpairs import Solver
from .functions import GraphFunction, TakenPairs
from .verdict import judge_values

R = TypeVar("R")
# The cutoff for a graph whose pairs are all used: above the normalised spectrum, which ends at 2.
BEYOND_SPECTRUM = 3.0


class Spectrum:
    """What ``graph.spectrum`` returns. All its uses share one solve forward and one backward."""

    def __init__(
        self,
        solver: Solver,
        asked: Settings,
        normalization: str | None,
        drop_trivial: bool | str,
        device: torch.device,
        whole: bool = True,
    ) -> None:
        """Results belong on the `device`. Unless `whole`, k may cut a repeated value."""
        self._solver, self._graph, self._asked, self._device = solver, solver.graph, asked, device
        self._normalization, self._drop_trivial = normalization, drop_trivial
        self._records = torch.is_grad_enabled()
        self._kept: dict[Hashable, Any] = {}
        self._lowest = lowest = (solver.whole if whole else solver.lowest)(drop_trivial)
        if solver.uneven:
            with torch.no_grad():
                # Only as many columns as any graph has.
                judged = lowest._replace(k=min(lowest.k, int(lowest.counts.max(initial=0))))
                pairs = solver.values_of(judged), solver.vectors_of(judged)
                judge_values(solver.graph, solver.charge, *pairs)

    def __repr__(self) -> str:
        graph = self._graph
        return f"Spectrum(graphs={graph.count}, nodes={graph.n}, k={self._solver.k})"

    @uncompiled
    def filter(self, f: Callable[[Tensor], Tensor], signal: Any) -> Tensor:
        """X f(values) X^H signal, as ``graph.spectral_filter`` describes."""
        signal, graph = as_dense("signal", signal, self._device), self._graph
        device, walks = graph.weights.device, self._normalization == "rw"
        if signal.ndim not in (1, 2) or len(signal) != graph.n or signal.device != device:
            raise ValueError(
                f"signal must have shape ({graph.n},) or ({graph.n}, m) and be on {device}, not "
                f"{tuple(signal.shape)} on {signal.device}."
            )
        own = self._accurate_for(signal)
        response, B = own._response(f), signal[:, None] if signal.ndim == 1 else signal
        B = B * graph.root_degrees[:, None] if walks else B
        with without_autocast(device):
            function = GraphFunction.of(own._taken(), response)
            if B.is_complex() and not self._solver.charge:
                y = torch.complex(function.times(B.real), function.times(B.imag))
            else:
                y = function.times(B)
        y = y / graph.root_degrees[:, None, None] if walks else y
        return own._result(y[:, 0] if signal.ndim == 1 else y, response, graph.batch)

    @uncompiled
    def kernel(self, f: Callable[[Tensor], Tensor], at: Any) -> Tensor:
        """Entries of X f(values) X^H, as ``graph.spectral_kernel`` describes."""
        graph, response = self._graph, self._response(f)
        at = read_pairs(at, graph)
        with without_autocast(at.device):
            entries = GraphFunction.of(self._taken(), response).at(at)
        if self._normalization == "rw":
            entries = entries * (graph.root_degrees[at[1]] / graph.root_degrees[at[0]])[:, None]
        return self._result(entries, response, graph.batch[at[0]])

    def _response(self, f: Callable[[Tensor], Tensor]) -> Response:
        return Response(f, self._solver.dtype, self._device)

    def _result(self, y: Tensor, response: Response, owners: Tensor) -> Tensor:
        y = self._graph.spoiled(y if response.has_channels else y[..., 0], owners)
        return returned_to(self._device, typed(y, self._asked, self._solver.dtype))

    def _once(self, key: Hashable, make: Callable[[], R]) -> R:
        """A transform's tensors must not outlive it, and a checkpoint's repeat must save what the
        first call did. So under either, nothing is shared."""
        if private.active() or private.in_dual_level() or private.may_be_checkpointed():
            return make()
        key = key, torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _accurate_for(self, signal: Tensor) -> Spectrum:
        """A float64 signal takes a second solve, if the first had to guess a narrower type."""
        dtype = self._solver.dtype
        if self._asked.dtype or signal.real.dtype != torch.float64 or dtype == torch.float64:
            return self

        def solved() -> Spectrum:
            with torch.set_grad_enabled(self._records):
                solver = replace(self._solver, dtype=torch.float64, start=start_from(self))
                shared = self._asked, self._normalization, self._drop_trivial, self._device
                return Spectrum(solver, *shared)

        return self._once("float64", solved)

    def _taken(self) -> TakenPairs:
        def make() -> TakenPairs:
            lowest, solver = self._lowest, self._solver
            pairs = zip(lowest.ranks, solver.copies(lowest), strict=True)
            taken = [(ranks < lowest.k) | copies for ranks, copies in pairs]
            return TakenPairs(lowest, taken, result_dtype(solver.dtype))

        return self._once("pairs", make)

    def _windowed(self, k: int, terms: int) -> tuple[GraphFunction, Tensor | None]:
        """The `window_basis` on k pairs. Also which nodes' graphs have a window, unless all do."""
        solver, graph = self._solver, self._graph
        lowest, dtype = self._lowest.with_k(min(k, graph.n) + 1), result_dtype(solver.dtype)
        # No one copy of a repeated cutoff has a gradient, but their mean has.
        cutoff = solver.mean_of(lowest, copies := solver.copies(lowest))
        has_one = upload(lowest.counts >= lowest.k, cutoff.device)
        cutoff = torch.where(has_one, cutoff, BEYOND_SPECTRUM)
        # At the cutoff the window vanishes, and so does its slope.
        taken = [(own < lowest.k) & ~last for own, last in zip(lowest.ranks, copies, strict=True)]
        pairs = TakenPairs(lowest, taken, dtype, torch.where(cutoff > 0, cutoff, 1))
        basis = Response(lambda t: window_basis(t, terms), dtype, cutoff.device)
        # Rounding may have closed some graph's window.
        closed = any((group.values[group.present] <= 0).any() for group in lowest.groups)
        return GraphFunction.of(pairs, basis), (cutoff > 0)[graph.batch, None] if closed else None


def typed(result: Tensor, asked: Settings, dtype: torch.dtype) -> Tensor:
    """A complex `dtype` that was asked for is kept to, even without a charge."""
    return rounded(result.to(torch.complex128) if asked.is_complex else result, dtype)


def start_from(spectrum: Spectrum) -> Tensor:
    """Each component's own vectors, on the rows of its nodes."""
    groups, parts = spectrum._lowest.groups, spectrum._lowest.parts
    width = max(group.X.shape[1] for group in groups)
    X = torch.cat([pad(group.X.detach(), (0, width - group.X.shape[1])) for group in groups])
    return X.index_select(0, parts.places)


def window_basis(t: Tensor, terms: int) -> Tensor:
    """Chebyshev's polynomials on [0, 1] times (1 - t^2)^2, in a further last dimension."""
    mapped, basis = 2 * t - 1, [(window := 1 - t * t) * window]
    for step in range(terms - 1):
        basis.append(2 * mapped * basis[-1] - basis[-2] if step else mapped * basis[-1])
    return torch.stack(basis, dim=-1)


def convolved(
    spectrum: Spectrum, k: int, x: Tensor, mix: Callable[[Tensor], Tensor], coefficients: Tensor
) -> Tensor:
    """The spectral part of `SpectralConv`. Its response is a combination of the `window_basis`,
    whose divided differences all layers share."""
    graph, solver, kind = spectrum._graph, spectrum._solver, spectrum._normalization
    if spectrum._drop_trivial is not True or kind != "sym" or solver.charge:
        raise ValueError(
            'SpectralConv needs a spectrum with drop_trivial=True, normalization="sym" and no '
            "charge."
        )
    if solver.k <= k and spectrum._lowest.counts.max(initial=0) >= solver.k < graph.n:
        raise ValueError(
            f"The spectrum has {solver.k} pairs, but k = {k} needs {k + 1}, since the last one is "
            "only the cutoff."
        )
    if len(x) != graph.n:
        raise ValueError(f"The spectrum has {graph.n} nodes, but x has {len(x)} rows.")
    own, terms = spectrum._accurate_for(x), len(coefficients)
    with without_autocast(x.device):
        basis, has_window = own._once((k, terms), lambda: own._windowed(k, terms))
        y = basis.combined(coefficients).times(x, mix).squeeze(1)
    return graph.spoiled(y if has_window is None else y * has_window, graph.batch)
