"""Simulation studies, however the work is shared out or interrupted."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import lmte
from lmte import Model
from support import CONSTANT, VALUES, constant_model

TRUTH = VALUES | {"N": 800}


def run(replicates=12, **options):
    return lmte.study([2] * 4, constant_model(), TRUTH, replicates=replicates, **{"workers": 1} | options)


@pytest.fixture(scope="module")
def serial():
    return run()


def test_the_table_summarises_the_estimates():
    study = run(150, starts=1)
    rows, table = study.estimates.query("parameter == 'alpha'"), study.table
    covered = ((rows.lower <= 0.35) & (rows.upper >= 0.35)).mean()
    expected = {
        "truth": 0.35,
        "mean": rows.estimate.mean(),
        "bias": rows.estimate.mean() - 0.35,
        "bias_mcse": rows.estimate.std() / 150**0.5,
        "coverage": covered,
        "coverage_mcse": (covered * (1 - covered) / 150) ** 0.5,
        "width": (rows.upper - rows.lower).mean(),
        "failed": 0,
    }
    np.testing.assert_allclose(table.loc["alpha", list(expected)], list(expected.values()))
    assert table.truth[["N", "gamma[1]", "gamma"]].tolist() == [800, 0.25, 0.25]
    assert (table.coverage > 0.88).all()


def test_designs_kinds_and_models_side_by_side():
    models = {"true": Model(), "naive": Model("none")}
    designs = {"short": [2] * 4, "long": [4] * 4}
    table = lmte.study(designs, None, TRUTH, ["batch", "histories"], 6, models, workers=1, starts=1).table
    assert table.index.names == ["design", "kind", "model", "parameter"]
    width = table.width.xs(("true", "alpha[1]"), level=("model", "parameter"))
    assert width["long", "histories"] < width["long", "batch"] < width["short", "batch"]
    assert table.truth["short", "batch", "true", "phi[3]*(1-alpha[3])"] == pytest.approx(0.8 * 0.65)


def test_failed_fits_are_counted_and_shown():
    with pytest.warns(lmte.ConvergenceWarning, match="fits failed"):
        study = lmte.study([2] * 3, constant_model(), VALUES | {"N": 3, "p": 0.1}, replicates=20, workers=1)
    failed = len(study.failures)
    assert (
        0 < failed < 20 and (study.table.failed == failed).all() and (study.table.fitted == 20 - failed).all()
    )
    assert "no marked animals" in repr(study) and "no marked animals" in study._repr_html_()


def test_a_mistake_in_the_call_is_an_error_at_once():
    with pytest.raises(lmte.ModelError, match="Did you mean 'penalty'"):
        run(penalti=1)
    with pytest.raises(lmte.ModelError, match="replicates=0"):
        run(0)


def test_one_seed_gives_the_same_results_for_any_workers(serial):
    assert run(workers=2).estimates.equals(serial.estimates)
    with ThreadPoolExecutor(3) as pool:
        assert run(executor=pool).estimates.equals(serial.estimates)
    assert not run(seed=2).estimates.equals(serial.estimates)


def test_a_bootstrap_too(mantella_fit):
    one, two = (mantella_fit.bootstrap(4, workers=workers).replicates for workers in (1, 2))
    assert one.equals(two) and one["N"].nunique() == 4


def test_a_dask_cluster(serial):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        for executor in (client, client.get_executor()):
            assert run(executor=executor).estimates.equals(serial.estimates)


def test_the_progress_bar(capsys):
    run(2, progress=True)
    assert "0/2" in capsys.readouterr().err


def test_a_killed_study_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    call = (
        f"lmte.study([2] * 4, lmte.Model(**{CONSTANT}), {TRUTH}, replicates=10**5, workers=1, "
        f"checkpoint={str(path)!r})"
    )
    process = subprocess.Popen([sys.executable, "-c", f"import lmte; {call}"])
    try:
        while process.poll() is None and (not path.exists() or path.read_bytes().count(b"\n") < 6):
            time.sleep(0.01)
    finally:
        process.kill()
        process.wait()
    kept = path.read_bytes().rpartition(b"\n")[0]
    total = kept.count(b"\n") + 5
    assert total >= 10
    pd.testing.assert_frame_equal(run(total, checkpoint=path).estimates, run(total).estimates)
    assert path.read_bytes().startswith(kept) and path.read_bytes().count(b"\n") == total + 1


def test_a_checkpoint_cut_at_any_byte_resumes(tmp_path, serial):
    path = tmp_path / "study.jsonl"
    run(checkpoint=path)
    whole = path.read_bytes()
    header = whole.index(b"\n") + 1
    for end in (0, header, header + 1, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:end])
        assert run(checkpoint=path).estimates.equals(serial.estimates)
        assert path.read_bytes() == whole


def test_another_file_is_never_taken_for_the_checkpoint(tmp_path):
    path = tmp_path / "study.jsonl"
    run(2, checkpoint=path)
    for content, reason in [(path.read_bytes(), "differs in: seed"), (b"my notes", "not an lmte checkpoint")]:
        path.write_bytes(content)
        with pytest.raises(lmte.DataError, match=reason):
            run(2, checkpoint=path, seed=2)
        assert path.read_bytes() == content
