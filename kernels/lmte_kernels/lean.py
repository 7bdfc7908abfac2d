"""Decorators for kernels that allocate nothing, and so need no reference counts.

Those would cost more than the arithmetic of a short loop, both to run and to compile.
"""

from typing import Any

from lmte_kernels.jit import Function, kernel


def _with_options(function: Function, **options: bool) -> Function:
    compiled: Any = kernel(function)
    getattr(compiled, "targetoptions", {}).update(_nrt=False, no_cfunc_wrapper=True, **options)
    return compiled


def lean_kernel(function: Function) -> Function:
    return _with_options(function)


def subroutine(function: Function) -> Function:
    """Only kernels can call it."""
    return _with_options(function, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    return _with_options(function, no_cpython_wrapper=True, forceinline=True)
