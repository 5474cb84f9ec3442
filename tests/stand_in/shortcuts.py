"""The CPU's kernels in place of the launches that take the emulator longest.

They get the very arguments of the launch, so all but the kernel's own source is still tested.
"""

import ctypes

import numpy as np

from torch_subeig._kernels.dispatch import cpu_choice
from torch_subeig._kernels.pointers import array

NATIVE = getattr(cpu_choice()[1], "native", None)


def _row(view, i, count=1):
    address, _, columns, stride, size = view
    return address + i * stride * size, count, columns, stride, size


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


def lanczos_step(blocks, table, step, out, *_):
    last = ctypes.c_double.from_address(_row(table, step)[0] + 8 * (table[2] - 1))
    last.value = NATIVE.lanczos_step(blocks, table, step, out, 1)


def random_block(seed, first_row, out, stream):
    NATIVE.random_block(seed, first_row, out, 1)


def dense_matmul(A, which, B, out, stream):
    if which[0]:
        NATIVE.members_matmul(A, which, False, B, out, 1)
    else:
        NATIVE.rotate(A, B, out, 1)


def chebyshev_update(product, R, Z, previous, weights, center, stream):
    NATIVE.chebyshev_update(product, R, Z, previous, weights, center, 1)


def chebyshev_steps(A, values, hubs, hub_entries, R, Z, previous, weights, center, stream):
    product = np.empty(R[1:3], f"f{R[4]}")
    for step in range(0, weights[1], 2):
        NATIVE.csr_matmul(A, values, Z, array(product), 1)
        NATIVE.chebyshev_update(array(product), R, Z, previous, _row(weights, step, 2), center, 1)
        Z, previous = previous, Z


def sparse_gradient(A, U, V, out, stream):
    NATIVE.sparse_gradient(A, U, V, out, 1)
