"""What one call of a refiner leaves for the next, and its entries in a `state_dict`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._core.spectrum import SpectralBounds
from ._inputs.problem import Problem
from ._support.devices import workable
from ._support.gate import densified, plain

# Version 2 adds the key "target". A state that has no use for it is still written as version 1.
KEYS = {1: ("version", "basis", "spectrum"), 2: ("version", "basis", "spectrum", "target")}
_IN_THE_BLOCK = (0.0,)  # the "spectrum" of fixed steps, whose probe holds it. Any release reads it.
_LARGEST_MAGNITUDE = 1  # the one value of "target"
_MOST_SKEW = 1e-3  # of a stored block that fixed steps take as it is; any other is only a start


class State(NamedTuple):
    """None of it changes a result beyond the order, the signs and the accuracy of its pairs."""

    basis: Tensor | None = None  # the last vectors, then their guards
    bounds: SpectralBounds | None = None
    began_cold: bool = False  # under which="auto"
    steady: bool = False  # that the basis is the block of fixed steps, which is updated in place

    @staticmethod
    def of(basis: Tensor | None, bounds: Sequence[float], began_cold: bool, steady: bool) -> State:
        """From plain data."""
        usable = len(bounds) == len(SpectralBounds._fields) and all(map(math.isfinite, bounds))
        return State(basis, SpectralBounds(*bounds) if usable else None, began_cold, steady)

    def fitting(self, problem: Problem) -> State:
        """This state, if it is of the problem's size."""
        shape = [] if self.basis is None else list(self.basis.shape)
        fits = shape[:-1] == [*problem.A.batch, problem.A.n] and shape[-1] >= (
            problem.settings.k or 0
        )
        return self if fits else State()

    def after_steps(self, block: Tensor) -> State:
        """The new block goes into the memory of the last, which a CUDA graph then reads and writes
        at each replay. A member that is not finite keeps its last one."""
        last, finite = self.basis, ~block[..., :1, :1].isnan()
        steady = self.steady and last is not None and last.shape == block.shape
        with torch.inference_mode(False), torch.no_grad():
            if last is None or not steady:
                return State(block.clone(), steady=True) if finite.all() else self
            if (last.dtype, last.device) != (block.dtype, block.device) or last.is_inference():
                last = last.to(block, copy=True)
            return State(torch.where(finite, block, last, out=last), steady=True)

    def entries(self) -> dict[str, Tensor]:
        nothing = torch.empty(0, dtype=torch.float64, device="cpu")
        spectrum = _IN_THE_BLOCK if self.steady else self.bounds or ()
        target = {"target": torch.tensor(_LARGEST_MAGNITUDE, device="cpu")}
        return {
            "version": torch.tensor(1 + self.began_cold, device="cpu"),
            **(target if self.began_cold else {}),
            "basis": nothing if self.basis is None else self.basis.to(nothing.dtype, copy=True),
            "spectrum": nothing.new_tensor(spectrum),
        }

    @staticmethod
    def from_entries(stored: Mapping[str, Tensor], prefix: str, k: int) -> State:
        """They have all the keys of a known version. A ValueError says what is wrong with them."""
        name, version = prefix + "basis", int(stored[prefix + "version"])
        basis = workable(densified(name, plain(name, stored[name])).detach())
        basis = basis.to(torch.float64, copy=True)
        if basis.numel() and (basis.ndim < 2 or basis.shape[-1] < k or not basis.isfinite().all()):
            raise ValueError(
                f"{name} of shape {tuple(basis.shape)} must be finite and have at least k = {k} "
                "columns."
            )
        spectrum = stored[prefix + "spectrum"].tolist()
        return State.of(
            basis if basis.numel() else None,
            spectrum,
            version == 2 and int(stored[prefix + "target"]) == _LARGEST_MAGNITUDE,
            spectrum == [*_IN_THE_BLOCK] and basis.numel() > 0 and _is_orthonormal(basis),
        )


def _is_orthonormal(X: Tensor) -> bool:
    identity = torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)
    return bool((X.mT @ X - identity).abs().max() < _MOST_SKEW)
