"""A checked solve of all members, without derivatives."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np
import torch

from .._inputs.problem import Problem
from .._kernels.precision import without_autocast
from .._operators.base import Params
from .._operators.batches import common_batch
from .._support.errors import naming_member
from .batch import solve_together
from .member import solve_member
from .solution import Solution, concatenated


def checked_solve(problem: Problem, params: Params) -> Solution:
    """Members that are best diagonalised are solved together, and the others one by one. Under
    `vmap`, the `params` have more batch dimensions than the problem's matrices."""
    of_A, of_M = problem.split(params)
    mass = problem.M.batch_of(of_M) if problem.M else ()
    shape = common_batch(problem.A.batch_of(of_A), mass, problem.X, problem.Y)
    with torch.no_grad(), without_autocast(problem.A.device):
        parts, members, left = solve_together(problem, params, shape)
        for member in left.tolist():
            place = tuple(map(int, np.unravel_index(member, shape))) if shape else ()
            with naming_member(place) if shape else nullcontext():
                solution = solve_member(problem, params, place)
            if not shape:
                return solution
            parts.append(solution.reshaped((1,)))
        return concatenated(parts).of_members(np.concatenate([*members, left])).reshaped(shape)
