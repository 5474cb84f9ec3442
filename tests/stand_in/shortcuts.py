"""The CPU's kernels in place of the launches that take the emulator longest.

They get the very arguments of the launch, so all but the kernel's own source is still tested.
"""

import ctypes

import numpy as np

from torch_subeig._kernels.dispatch import cpu_choice

NATIVE = getattr(cpu_choice()[1], "native", None)


def gram(X, Y, symmetric, partial, out, stream):
    NATIVE.gram(X, Y, symmetric, out, 1)


def _array(block):
    """Its memory, read and written as a kernel would, without a wait."""
    size, strides = block.element_size(), block.stride()
    first = (ctypes.c_char * size).from_address(block.data_ptr() or id(block))
    steps = [size * stride for stride in strides]
    return np.lib.stride_tricks.as_strided(np.frombuffer(first, f"f{size}"), block.shape, steps)


def multiply(blocks, S, B, out, stream):
    out = _array(out)
    X = np.hstack([_array(block) for block in blocks], dtype=out.dtype)
    with np.errstate(all="ignore"):
        out[:] = X @ _array(S).astype(out.dtype) + (0 if B is None else _array(B))


def apply_h(Y, T, B, transpose, partial, out, stream):
    NATIVE.apply_h(Y, T, B, transpose, out, 1)


def wy_step(X, W, tail, state, partial, stream):
    NATIVE.wy_step(X, W, tail, state, 1)


def residual(X, W, shifts, partial, sums, stream):
    NATIVE.residual(X, W, shifts, sums, 1)


def basis_grams(X, N, Z, R, AN, AZ, center, unit, partial, work, out, stream):
    NATIVE.basis_grams(X, N, Z, R, AN, AZ, center, unit, out, 1)


def basis_pairs(grams, least, ranking, work, out, stream):
    NATIVE.basis_pairs(grams, np.empty(0), (0, 1, least, 0, 0), ranking, out, 1)


def basis_residuals(X, W, values, R, partial, squares, stream):
    NATIVE.basis_residuals(X, W, values, R, squares, 1)


def random_block(seed, first_row, out, stream):
    NATIVE.random_block(seed, first_row, out, 1)


def dense_survey(A, mirrored, partial, stream):
    members, out = _array(A).reshape(-1, A.shape[1], A.shape[1]), _array(partial)
    with np.errstate(all="ignore"):
        diagonal, peaks = members.diagonal(0, 1, 2).astype(float), abs(members).max(2)
        radii, skews = abs(members).sum(2) - abs(diagonal), abs(members - members.swapaxes(1, 2))
        least = np.where(peaks > 0, -peaks, -np.inf)
        found = peaks, skews.max(2) * mirrored, radii - diagonal, radii + diagonal, least
    out[:] = np.stack(found, 2).max(1).repeat(len(out) // len(members), 0)


def lanczos_block_step(V, old, coupled, block, floor, partial, out, stream):
    NATIVE.lanczos_block_step(V, old, coupled, block, floor, out, 1)


def csr_matmul(A, values, hubs, slots, B, out, stream):
    NATIVE.csr_matmul(A, values, B, out, 1)


def chebyshev_update(product, R, Z, previous, weights, center, stream):
    NATIVE.chebyshev_update(product, R, Z, previous, weights, center, 1)


def chebyshev_steps(A, values, hubs, slots, R, Z, previous, weights, center, at, stream):
    product = np.empty(R.shape, f"f{R.element_size()}")
    center = center if at is None else _array(at).item()
    for step in range(0, len(weights), 2):
        NATIVE.csr_matmul(A, values, Z, product, 1)
        NATIVE.chebyshev_update(product, R, Z, previous, weights[step : step + 2], center, 1)
        Z, previous = previous, Z


def first_terms(R, weights, Z, previous, stream):
    NATIVE.first_terms(R, weights, Z, previous, 1)


def sparse_gradient(A, U, V, out, stream):
    NATIVE.sparse_gradient(A, U, V, out, 1)
