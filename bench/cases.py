"""The benchmark's cases. `python bench/cases.py NAME [ARGUMENT ...]` runs one and prints its JSON.

They use the public interface alone, so that they run on any commit that has their models.
"""

from __future__ import annotations

import inspect
import json
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from processes import Result

import lmte

PAPER = {"N": 5000, "phi": 0.9, "p": 0.4, "alpha": 0.2, "beta": 0.7}
# Every commit understands this penalty in the same way.
PENALTY = 2.5
# The paper's intervals, which are the only ones of a commit that has no `ci`.
WALD = {"ci": "wald"} if "ci" in inspect.signature(lmte.fit).parameters else {}
MANTELLA = [3, 3, 3, 4, 4, 4]
REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "tmb-paper-design.json"


def timed(
    work: Callable[[], Any], repeats: int = 1, warm_up: Callable[[], Any] | None = None
) -> tuple[Result, Any]:
    """The median times, by the clock and of the processors. The warm-up loads or compiles the kernels."""
    start = time.perf_counter()
    (warm_up or work)()
    warm_up_seconds, times = time.perf_counter() - start, []
    for _ in range(repeats):
        start, used = time.perf_counter(), time.process_time()
        outcome = work()
        times.append((time.perf_counter() - start, time.process_time() - used))
    seconds, cpu_seconds = np.median(times, axis=0).tolist()
    return {"seconds": seconds, "cpu_seconds": cpu_seconds, "warm_up_seconds": warm_up_seconds}, outcome


def with_estimates(data: Any, model: Any = None, **options: Any) -> lmte.Fit:
    fit = lmte.fit(data, model, **{"penalty": PENALTY} | WALD | options)
    fit.estimates  # noqa: B018 (the table is built on demand, and belongs in the time)
    return fit


def timed_fit(data: Any, model: Any = None, repeats: int = 1, small: Any = None, **options: Any) -> Result:
    work = partial(with_estimates, data, model, **options)

    def warm_up() -> None:
        with_estimates(small, model, **options)
        # Some kernels are loaded only for a study of some length.
        lmte.fit(counts([5] * 12), starts=1)

    result, fit = timed(work, repeats, None if small is None else warm_up)
    return result | {"objective": fit.objective, "converged": fit.converged}


def counts(occasions: list[int], size: int = 5000, kind: str = "batch") -> Any:
    return lmte.simulate(occasions, lmte.Model(), PAPER | {"N": size}, kind)


def paper_design(is_first: bool = False) -> Result:
    """Before each fit that is timed, other data of the design are fitted, as in a study.

    With `is_first`, a covariate that no formula uses makes each design a new one, with nothing to reuse.
    """
    reference, times = json.loads(REFERENCE.read_text()), []
    for repeat in range(201):
        other = lmte.simulate(reference["occasions"], None, PAPER, seed=repeat)
        design = lmte.Design(
            reference["occasions"], covariates={"unused": [repeat] * 6} if is_first else None
        )
        data = lmte.BatchCounts.from_vector(reference["y"], design)
        result, fit = timed(
            partial(with_estimates, data, starts=1), 1, partial(with_estimates, other, starts=1)
        )
        times.append((result["seconds"], result["cpu_seconds"]))
    medians = dict(zip(("seconds", "cpu_seconds"), np.median(times, axis=0).tolist()))
    return medians | {"objective": fit.objective, "converged": fit.converged}


def mantella_design() -> Result:
    return timed_fit(counts(MANTELLA), repeats=5)


def six_models() -> Result:
    data = counts(MANTELLA)
    result, table = timed(lambda: lmte.compare(data, penalty=PENALTY, **WALD).table, 3)
    return result | {"converged": bool(table["converged"].all())}


def one_start(periods: int, each: int, size: int, engine: str = "recursive", repeats: int = 1) -> Result:
    occasions = MANTELLA if periods == 0 else [each] * periods
    return timed_fit(counts(occasions, size), repeats=repeats, small=counts([2] * 5), starts=1, engine=engine)


def default_starts(periods: int) -> Result:
    return timed_fit(counts([5] * periods, 1000 * periods), small=counts([2] * 5))


def at_the_limit(kind: str) -> Result:
    return timed_fit(counts([5] * 200, 100_000, kind), small=counts([2] * 5, kind=kind), starts=1)


def in_turn(small: Callable[[], Any], large: Callable[[], Any], repeats: int) -> Result:
    """The two alternate, so that a change in the machine's speed does not enter their ratio."""
    small()
    times = [[timed(work, warm_up=lambda: None)[0] for work in (small, large)] for _ in range(repeats)]
    medians = np.median(
        [[smaller["seconds"], larger["seconds"], larger["cpu_seconds"]] for smaller, larger in times], axis=0
    )
    return dict(zip(("small_seconds", "seconds", "cpu_seconds"), medians.tolist()))


def more_animals(periods: int, each: int) -> Result:
    data = [counts([each] * periods, size) for size in (5000, 5_000_000)]
    small, large = (partial(lmte.fit, counted, penalty=PENALTY, starts=1, **WALD) for counted in data)
    return in_turn(small, large, 7) | {"converged": small().converged and large().converged}


def more_periods() -> Result:
    data = [counts([5] * periods, 1000 * periods) for periods in (20, 64)]
    small, large = (partial(lmte.fit, counted, penalty=PENALTY, starts=1, **WALD) for counted in data)
    return in_turn(small, large, 3) | {"counts_ratio": len(data[1].to_vector()) / len(data[0].to_vector())}


def enumeration(periods: int) -> Result:
    def work(occasions: list[int] = MANTELLA[:periods]) -> int:
        space = lmte.LatentSpace(occasions)
        return min(len(space.probabilities(PAPER)), space.link("batch").shape[1])

    result, histories = timed(work, 3, lambda: work([2, 2, 2]))
    return result | {"histories": histories}


def histories(animals: int) -> Result:
    """Twenty periods of 5. N is set so that at least `animals` are caught."""
    data = counts([5] * 20, round(animals * 1.02), "histories")

    def work(matrix: Any = data.matrix) -> lmte.Fit:
        return lmte.fit(lmte.Histories(matrix, data.design), penalty=PENALTY, **WALD)

    result, fit = timed(work, 1, lambda: lmte.fit(counts([2] * 5, 200, "histories")))
    return result | {"converged": fit.converged, "animals": data.n_marked}


def latent_identity(kind: str, size: int, linked: float = 0.0, closed: bool = False) -> Result:
    model = lmte.Model(misidentification=kind == "histories", closed=closed)
    truth = PAPER | {"accuracy": 0.9, "both_marks": 0.2, "linked": linked}
    data, small = (
        lmte.simulate(occasions, model, truth | {"N": n}, kind)
        for occasions, n in (([3] * 6, size), ([2] * 3, 60))
    )
    return timed_fit(data, model, small=small)


def classes(occasions: list[int], size: int, kind: str = "batch") -> Result:
    model = lmte.Model(mixtures=2, p="~ mixture")
    truth = PAPER | {"N": size, "share": 0.3, "p": [0.5, 0.1]}
    data, small = (lmte.simulate(design, model, truth, kind) for design in (occasions, [2] * 4))
    return timed_fit(data, model, 3, small, penalty="auto")


def normal_effect() -> Result:
    model = lmte.Model(mixtures="normal", p="constant")
    data, small = (lmte.simulate(design, model, PAPER | {"p_sd": 1.0}) for design in (MANTELLA, [2] * 4))
    return timed_fit(data, model, 3, small, penalty="auto")


def marks(fault: str, occasions: list[int], size: int) -> Result:
    """Batch marks that are lost, at a known rate, or misread."""
    model = lmte.Model(retention=0.9) if fault == "lost" else lmte.Model(misidentification=True)
    truth = PAPER | {"N": size, "accuracy": 0.95}
    data, small = (lmte.simulate(design, model, truth) for design in (occasions, [2] * 4))
    return timed_fit(data, model, small=small, penalty="auto")


def mosquitoes() -> Result:
    """Sixty days, and a release of 30,000 every tenth. Nothing that is caught is released."""
    protocol = lmte.Protocol("none", introduced=dict.fromkeys(range(1, 60, 10), 30_000), removal=True)
    model = lmte.Model("none", phi="constant", gamma="constant")
    data = lmte.simulate([1] * 60, model, {"N": 200_000, "phi": 0.8, "p": 0.01}, protocol=protocol)
    return timed_fit(data, model, 3, penalty="auto")


def covariate(formula: str = "~ x", robust: bool = False) -> Result:
    """About 20,000 animals are seen."""
    occasions, size, conditional = ([4] * 5, 21_500, "seen") if robust else ([1] * 20, 27_500, True)
    model = lmte.Model("markov" if robust else "none", phi=formula, p=formula)
    truth = {"phi": 0.8, "p": 0.4, "x": "normal(10, 2)", "phi: x": -0.2, "p: x": 0.2}
    data, small = (
        lmte.simulate(occasions, model, PAPER | truth | {"N": n}, "histories") for n in (size, 500)
    )
    return timed_fit(data, model, small=small, penalty="auto", conditional=conditional)


def paper_study() -> Result:
    """On all the cores. The processors' time leaves out the workers', and so is not given."""
    import paper

    result, _ = timed(lambda: paper.run(paper.PUBLISHED_REPLICATES), warm_up=lambda: paper.run(4))
    return {key: result[key] for key in ("seconds", "warm_up_seconds")}


def public_data(name: str, **reading: Any) -> Any:
    folder = os.environ.get("LMTE_DATA")
    if not folder:
        print(json.dumps({"skipped": "LMTE_DATA is not set"}))
        raise SystemExit
    return lmte.read(Path(folder) / name, **reading)


def bobcat() -> Result:
    return timed_fit(
        public_data("bobcat.csv", design=[8]), lmte.Model(closed=True, p="constant"), 5, penalty=None
    )


def geese() -> Result:
    data = public_data("states/geese.csv", design=[1] * 6, kind="multistate")
    return timed_fit(data, lmte.Model("none", phi="~ state", p="constant"), 5, penalty=None, conditional=True)


def sites(occasions: list[int], names: str, size: int, kind: str, rates: str) -> Result:
    """Markovian emigration beside movement, with p, phi, alpha and beta either "constant" or by "time"."""
    model = lmte.Model(p=rates, phi=rates, alpha=rates, beta=rates)

    def simulated(periods: list[int]) -> Any:
        return lmte.simulate(
            lmte.Design(periods, states=names), model, PAPER | {"N": size, "psi": 0.05}, kind
        )

    return timed_fit(simulated(occasions), model, 1 if len(occasions) > 6 else 3, simulated([2] * 4))


def loach(p: str) -> Result:
    model = lmte.Model("none", phi="constant", p=p)
    return timed_fit(
        public_data("weatherloach_raw.csv"), model, 9, penalty=None, method="exact", conditional=True
    )


def exact_mantella() -> Result:
    fit = lmte.fit(lmte.datasets.mantella())
    return timed(lambda: lmte.loglik(fit.data, fit.model, fit.estimates["estimate"], method="exact"), 3)[0]


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike ru_maxrss, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    warnings.simplefilter("ignore", lmte.LmteWarning)
    measured = globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    print(json.dumps(measured | {"peak_mb": peak_megabytes(), "source": str(Path(lmte.__file__).parents[1])}))
