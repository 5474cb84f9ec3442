"""The public description of a matrix by its product."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from .._support.scalars import integer
from .hessian import HessianProduct


class Operator:
    """A symmetric or Hermitian matrix given by B -> A B, like SciPy's ``LinearOperator``.

    Args:
        matmul: Maps an n x m tensor to A times it.
        n: The order.
        params: The tensors that ``matmul`` depends on and that gradients should reach.
        dtype: The type of the blocks that ``matmul`` takes, and so the accuracy that can be
            reached. Default: the widest floating type in ``params``, or float64. A complex matrix
            needs a complex type, here or in ``params``.
        device: Where those blocks live. Default: that of ``params``, or of X, or the CPU.

    Examples:
        >>> d = torch.arange(1.0, 301.0, dtype=torch.float64, requires_grad=True)
        >>> A = Operator(lambda B: d[:, None] * B, 300, params=(d,))
        >>> eigsh(A, 1).eigenvalues.sum().backward()
        >>> d.grad[-2:].round(decimals=6)
        tensor([0., 1.], dtype=torch.float64)
    """

    def __init__(
        self,
        matmul: Callable[[Tensor], Tensor],
        n: int,
        params: Iterable[Tensor] | Tensor = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if not callable(matmul):
            raise TypeError(f"matmul must be callable, not {type(matmul).__name__}.")
        given = (params,) if isinstance(params, Tensor) else tuple(params)
        if not all(isinstance(param, Tensor) for param in given):
            raise TypeError("params must hold only tensors.")
        if dtype is None:
            types = [p.dtype.to_real() for p in given if p.is_floating_point() or p.is_complex()]
            dtype = max(types, key=lambda t: t.itemsize, default=torch.float64)
            if any(param.is_complex() for param in given):
                dtype = torch.promote_types(dtype, torch.complex64)
        if not isinstance(dtype, torch.dtype):
            raise TypeError(f"dtype must be a torch.dtype, not {dtype!r}.")
        if device is None and given:
            device = given[0].device
        self.matmul = matmul
        self.n = integer("n", n, least=1)
        self.params = tuple({id(param): param for param in given}.values())
        self.dtype = dtype if dtype.is_floating_point or dtype.is_complex else torch.float64
        self.device = None if device is None else torch.empty(0, device=device).device

    @staticmethod
    def hessian(loss: Callable[[], Tensor], params: Iterable[Tensor] | Tensor) -> Operator:
        """The Hessian of the scalar ``loss()`` in the ``params``, flattened one after another.

        Each solve calls ``loss`` once, at the params' values of that moment, so one operator serves
        a whole training run. Its pairs are differentiable in the params; under ``torch.no_grad()``
        the loss's graph is freed when the solve ends.

        Examples:
            >>> w = torch.linspace(0, 1, 200, dtype=torch.float64, requires_grad=True)
            >>> eigsh(Operator.hessian(lambda: w.pow(3).sum(), w), 1).eigenvalues.detach().float()
            tensor([6.])
        """
        return _Hessian(loss, params)

    def _for_one_solve(self) -> Callable[[Tensor], Tensor]:
        return self.matmul

    def __repr__(self) -> str:
        return (
            f"Operator(n={self.n}, {len(self.params)} params, {self.dtype}, device={self.device})"
        )


class GramProduct(Operator):
    """A^H A. For a stored A, `seconds` predicts a product with so many float32 columns, and `fast`
    may take real blocks of either type, without a gradient."""

    seconds: Callable[[int], float] | None = None
    fast: Callable[[Tensor], Tensor] | None = None


class _Hessian(Operator):
    def __init__(self, loss: Callable[[], Tensor], params: Iterable[Tensor] | Tensor) -> None:
        if not callable(loss):
            raise TypeError(
                f"loss must be a function that computes the loss, not a {type(loss).__name__}. "
                "Pass one like lambda: criterion(model(x), y)."
            )
        super().__init__(lambda B: self._for_one_solve()(B), 1, params)
        self._loss, self.n = loss, sum(param.numel() for param in self.params)
        if not self.n or not all(p.requires_grad and p.is_floating_point() for p in self.params):
            raise ValueError(
                "params must hold at least one tensor, and only real ones that require gradients. "
                "Leave out frozen ones: [p for p in model.parameters() if p.requires_grad]."
            )
        if any(param.device != self.device for param in self.params):
            raise ValueError("params must all be on one device.")
        # The products are no finer than the narrowest param.
        self.dtype = max((p.dtype for p in self.params), key=lambda dtype: torch.finfo(dtype).eps)

    def _for_one_solve(self) -> Callable[[Tensor], Tensor]:
        return HessianProduct(self._loss, self.params)
