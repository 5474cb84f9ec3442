"""The CPU's kernels in place of the launches that take the emulator longest.

They get the very arguments of the launch, so all but the kernel's own source is still tested.
"""

import ctypes

import numpy as np

from torch_subeig._kernels.dispatch import cpu_choice

NATIVE = getattr(cpu_choice()[1], "native", None)


def gram(X, Y, symmetric, partial, out, stream):
    NATIVE.gram(X, Y, symmetric, out, 1)


def rotate(X, S, out, stream):
    NATIVE.rotate(X, S, out, 1)


def apply_h(Y, T, B, transpose, partial, inner, S, out, stream):
    NATIVE.apply_h(Y, T, B, transpose, out, 1)


def wy_step(X, W, tail, state, partial, stream):
    NATIVE.wy_step(X, W, tail, state, 1)


def residual(X, W, shifts, partial, sums, stream):
    NATIVE.residual(X, W, shifts, sums, 1)


def basis_combine(blocks, S, out, partial, gram, stream):
    NATIVE.basis_combine(blocks, S, out, gram, 1)


def basis_grams(X, N, Z, R, AN, AZ, center, unit, partial, work, out, stream):
    NATIVE.basis_grams(X, N, Z, R, AN, AZ, center, unit, out, 1)


def basis_pairs(grams, values, how, ranking, work, out, stream):
    NATIVE.basis_pairs(grams, values, how, ranking, out, 1)


def rotate_basis(X, N, Z, S, stream):
    NATIVE.rotate_basis(X, N, Z, S, 1)


def basis_residuals(X, W, values, R, partial, squares, stream):
    NATIVE.basis_residuals(X, W, values, R, squares, 1)


def basis_step(A, values, hubs, chunks, rough, V, shifts, how, ranking, partial, work, *outputs):
    (found, squares, _), N, k = outputs, V.N[:, : V.AN.shape[1]], V.X.shape[1]
    grams = np.empty((2 * found.shape[1], found.shape[1]))
    NATIVE.csr_matmul(A, rough, N, V.AN, 1)
    NATIVE.csr_matmul(A, rough, V.Z, V.AZ, 1)
    NATIVE.basis_grams(V.X, N, V.Z, V.R, V.AN, V.AZ, how.center, how.unit, grams, 1)
    NATIVE.basis_pairs(grams, shifts, how, ranking, found, 1)
    NATIVE.rotate_basis(V.X, V.N, V.Z, found[3:, : k + V.N.shape[1]], 1)
    NATIVE.csr_matmul(A, values, V.X, V.W, 1)
    NATIVE.basis_residuals(V.X, V.W, found[1, :k], V.R, squares, 1)


def random_block(seed, first_row, out, stream):
    NATIVE.random_block(seed, first_row, out, 1)


def dense_matmul(A, which, B, out, stream):
    if which is not None:
        NATIVE.members_matmul(A, which, False, B, out, 1)
    else:
        NATIVE.rotate(A, B, out, 1)


def chebyshev_update(product, R, Z, previous, weights, center, stream):
    NATIVE.chebyshev_update(product, R, Z, previous, weights, center, 1)


def chebyshev_steps(A, values, hubs, chunks, R, Z, previous, weights, center, at, stream):
    product = np.empty(R.shape, f"f{R.element_size()}")
    if at is not None:  # read as a kernel would, without a wait
        kind = ctypes.c_float if at.element_size() == 4 else ctypes.c_double
        center = kind.from_address(at.data_ptr()).value
    for step in range(0, len(weights), 2):
        NATIVE.csr_matmul(A, values, Z, product, 1)
        NATIVE.chebyshev_update(product, R, Z, previous, weights[step : step + 2], center, 1)
        Z, previous = previous, Z


def first_terms(R, weights, Z, previous, stream):
    NATIVE.first_terms(R, weights, Z, previous, 1)


def sparse_gradient(A, U, V, out, stream):
    NATIVE.sparse_gradient(A, U, V, out, 1)
