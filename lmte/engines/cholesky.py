"""Symmetric positive definite matrices are factorised, solved and inverted here by Cholesky's method."""

from __future__ import annotations

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

# From this order on, a factorisation would keep other threads waiting if it held the interpreter's lock.
_LARGE = 128


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """Return the lower Cholesky factor, or None if the matrix is not positive definite.

    The factor has zeros above its diagonal.
    """
    if matrix.size == 0:
        return matrix
    if len(matrix) < _LARGE:
        factor, failure = dpotrf(matrix, lower=1)
    else:
        # The transpose of the upper triangle is the lower one, in Fortran's order.
        factor = np.triu(np.ascontiguousarray(matrix, dtype=float)).T
        failure = _without_lock("dpotrf", factor)
    return factor if failure == 0 and math.isfinite(factor.trace()) else None


def solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return M^-1 right, given the lower Cholesky factor of M."""
    if len(factor) >= _LARGE and right.ndim == 1:
        # LAPACK would take it for a matrix, at three times the cost.
        return dtrsv(factor, dtrsv(factor, right, lower=1), lower=1, trans=1)
    return dpotrs(factor, right, lower=1)[0] if factor.size else right


def inverse_from(factor: np.ndarray) -> np.ndarray:
    """Return the inverse of a matrix, given its lower Cholesky factor."""
    if not factor.size:
        return factor
    if len(factor) < _LARGE:
        lower = dpotri(factor, lower=1)[0]
    else:
        _without_lock("dpotri", lower := np.array(factor, dtype=float, order="F"))
    inverse = np.add(lower.T, lower, order="C")
    inverse.flat[:: len(lower) + 1] = lower.diagonal()
    return inverse


def _without_lock(name: str, lower: np.ndarray) -> int:
    """Run a routine of LAPACK in place on a square of floats in Fortran's order, and return its status."""
    order, status = ctypes.c_int(len(lower)), ctypes.c_int()
    _routine(name)(b"L", order, lower.ctypes.data, order, status)
    return status.value


@cache
def _routine(name: str) -> Any:
    """Return a routine of LAPACK as a ctypes function, whose calls release the interpreter's lock."""
    whole = ctypes.POINTER(ctypes.c_int)
    signature = ctypes.CFUNCTYPE(None, ctypes.c_char_p, whole, ctypes.c_void_p, whole, whole)
    return signature(get_cython_function_address("scipy.linalg.cython_lapack", name))
