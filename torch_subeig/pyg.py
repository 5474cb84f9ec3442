"""A transform for PyTorch Geometric, which is an optional extra."""

from __future__ import annotations

import inspect
from typing import Any

import torch

from ._graphs.eigenpairs import trivial_modes
from ._support.scalars import flag, integer
from .graph import laplacian_eigenpairs
from .scipy import eigsh

try:
    from torch_geometric.data import Batch
    from torch_geometric.transforms import BaseTransform
except ImportError as error:
    raise ImportError("torch_subeig.pyg needs PyG: pip install torch_geometric") from error

__all__ = ["AddLaplacianEigenvectorPE"]


class AddLaplacianEigenvectorPE(BaseTransform):
    """Add each node's k lowest non-trivial Laplacian eigenvectors to a ``Data`` or a ``Batch``.

    It replaces ``torch_geometric.transforms.AddLaplacianEigenvectorPE``. It differs in that it
    drops the zero mode of every component, pads small graphs with zeros, and does not flip signs
    at random.

    Args:
        k: The number of columns.
        attr_name: The attribute to set. None appends the columns to ``data.x``.
        is_undirected: Accepted for PyG's sake. The graph is checked to be undirected regardless.
        drop_trivial: ``"first"`` gives PyG's own values on graphs that fall apart, for a model
            that was trained on them. See ``graph.laplacian_eigenpairs``.
        symmetrize: Take the mean of an edge's two directions, as in ``graph.laplacian``.
        kwargs: PyG passes these to SciPy. Only ``tol`` has an effect here.

    Examples:
        >>> from torch_geometric.data import Data
        >>> data = Data(edge_index=torch.tensor([[0, 1], [1, 0]]), num_nodes=2)
        >>> AddLaplacianEigenvectorPE(3)(data).laplacian_eigenvector_pe.shape
        torch.Size([2, 3])
    """

    # For a pickled transform that has no such fields.
    drop_trivial: bool | str = True
    symmetrize = False

    def __init__(
        self,
        k: int,
        attr_name: str | None = "laplacian_eigenvector_pe",
        is_undirected: bool = False,
        *,
        drop_trivial: bool | str = True,
        symmetrize: bool = False,
        **kwargs: Any,
    ) -> None:
        if unknown := kwargs.keys() - inspect.signature(eigsh).parameters.keys():
            raise TypeError(f"{type(self).__name__} got an unexpected keyword {min(unknown)!r}.")
        self.k = integer("k", k, least=1)
        self.attr_name, self.is_undirected, self.kwargs = attr_name, is_undirected, kwargs
        self.drop_trivial = trivial_modes(drop_trivial)
        self.symmetrize = flag("symmetrize", symmetrize)

    def forward(self, data: Any) -> Any:
        batch = data.batch if isinstance(data, Batch) else None
        tol = self.kwargs.get("tol")
        _, vectors, _ = laplacian_eigenpairs(
            data.edge_index,
            self.k,
            data.edge_weight,
            data.num_nodes,
            batch,
            "sym",
            self.drop_trivial,
            tol=tol,
            symmetrize=self.symmetrize,
        )
        name = self.attr_name or "x"
        if self.attr_name is None and data.x is not None:
            x = data.x[:, None] if data.x.ndim == 1 else data.x
            x = x if x.is_floating_point() else x.to(vectors.dtype)
            vectors = torch.cat([x, vectors.to(x)], dim=-1)
        data[name] = vectors
        if batch is not None and hasattr(data, "_slice_dict"):  # so that the batch can be split
            slices = data.ptr.cpu() if "ptr" in data else data._slice_dict["batch"]  # if nested
            data._slice_dict = {**data._slice_dict, name: slices}
            data._inc_dict = {**data._inc_dict, name: torch.zeros_like(slices[1:])}
        return data

    def __repr__(self) -> str:
        # A dataset compares this with the transform that made its stored files.
        own = "" if self.drop_trivial is True else f", drop_trivial={self.drop_trivial!r}"
        own += ", symmetrize=True" * self.symmetrize
        return f"{type(self).__name__}({self.k}{own})"
