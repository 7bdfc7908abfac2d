"""How far one gradient is from the machine's arithmetic limit, and whether the Hessian's code is packed."""

from __future__ import annotations

import json
import operator
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from cases import counts

import lmte
from lmte.fitting.objective.problem import Problem
from lmte.fitting.optimisation.starts import starting_points
from lmte.observation.plan import make_plan
from lmte.runtime.blas import single_threaded_blas
from lmte_kernels.saddlepoint import kalman


class Counted(float):
    """A number that counts the additions, subtractions, multiplications and divisions done with it."""

    operations = 0


def _counting(operation: Callable[[float, float], float], reflected: bool) -> Callable[..., Counted]:
    def method(self: Counted, other: float) -> Counted:
        Counted.operations += 1
        return Counted(operation(*(float(other), float(self))[:: 1 if reflected else -1]))

    return method


for _name in ("add", "sub", "mul", "truediv"):
    setattr(Counted, f"__{_name}__", _counting(getattr(operator, _name), False))
    setattr(Counted, f"__r{_name}__", _counting(getattr(operator, _name), True))


def study() -> tuple[Problem, np.ndarray, Any, list[np.ndarray]]:
    """Twenty periods of 5, its blocks, and the values at two points about a step of a search apart."""
    data = counts([5] * 20, 20_000)
    problem = Problem(data, make_plan(data, lmte.Model(), "auto", "auto", False), 2.5)
    theta = next(starting_points(problem))
    problem(theta)
    points = theta, theta + 0.01 * np.sin(np.arange(len(theta)))
    return problem, theta, problem.likelihood.terms[0], list(map(problem.likelihood._program.values, points))


def operations() -> dict[str, float]:
    """Run with NUMBA_DISABLE_JIT=1."""
    _, _, term, (_, values) = study()
    term._workspaces[0] = kalman.new_workspace(
        term._packed, lambda shape: np.full(shape, Counted(), dtype=object)
    )
    term(np.array(list(map(Counted, values)), dtype=object), np.full(len(values), Counted(), dtype=object))
    return {"operations": Counted.operations}


def fastest(work: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.thread_time()
        work()
        times.append(time.thread_time() - start)
    return min(times)


def times() -> dict[str, float]:
    """Run with an empty cache, since cached code cannot be inspected."""
    (problem, theta, term, both), square = study(), np.ones((500, 500))
    with single_threaded_blas():
        gradient = fastest(lambda: [term(values, np.zeros(len(values))) for values in both], 200) / 2
        hessian = fastest(lambda: problem.hessian(theta), 20)
        limit = 2 * len(square) ** 3 / fastest(lambda: square @ square, 20)
    (assembly,) = kalman.hessian_rows.__wrapped__.inspect_asm().values()
    kinds = re.findall(r"\bv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])d\b", assembly)
    return {
        "gradient": gradient,
        "hessian": hessian / len(theta),
        "limit": limit,
        "packed": kinds.count("p"),
        "scalar": kinds.count("s"),
    }


def in_process(name: str, **environment: str) -> dict[str, float]:
    variables = os.environ | environment | {"NUMBA_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, __file__, name], env=variables))


if __name__ == "__main__" and sys.argv[1:]:
    print(json.dumps(globals()[sys.argv[1]]()))
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        found = in_process("operations", NUMBA_DISABLE_JIT="1") | in_process("times", NUMBA_CACHE_DIR=empty)
    rate = found["operations"] / found["gradient"]
    print(f"One gradient: {found['operations']:,} operations in {found['gradient'] * 1e3:.2f} ms.")
    print(
        f"That is {rate / 1e9:.1f}e9 a second, and a product of matrices does {found['limit'] / 1e9:.0f}e9."
    )
    print(f"A row of the Hessian: {found['hessian'] / found['gradient']:.2f} of a gradient's time.")
    print(f"Its x86 arithmetic instructions: {found['packed']} packed, and {found['scalar']} scalar.")
