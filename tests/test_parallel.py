"""No result depends on the workers, in this process, in others or on a cluster."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.comm import tcp
from joblib import parallel_config
from numpy.testing import assert_array_equal, assert_equal
from sklearn.model_selection import GridSearchCV
from threadpoolctl import ThreadpoolController

from ctexpectile import _parallel
from ctexpectile.datasets import make_bent_line
from ctexpectile.metrics import make_expectile_scorer
from tests.helpers import Multi, Regressor, ThresholdTest

X, Y = make_bent_line(1000, random_state=0)


@pytest.fixture(autouse=True)
def two_blas_threads():
    """Set BLAS to two threads, as if from the start, and give a way to read that."""
    pools = ThreadpoolController().select(user_api="blas")

    def set_and_leave(limits):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(pools.limit, limits=limits).result()

    def read():
        return {pool["num_threads"] for pool in pools.info()}

    before = read()
    set_and_leave(2)
    yield read
    set_and_leave(max(before, default=1))


def results(n_jobs):
    model = Regressor(0.8, n_jobs=n_jobs).fit(X, Y)
    test = ThresholdTest([0.3, 0.8], n_jobs=n_jobs, random_state=0).fit(X, Y)
    search = GridSearchCV(
        Regressor(),
        {"tau": [0.5, 0.9]},
        scoring=make_expectile_scorer(0.9),
        n_jobs=n_jobs,
    )
    return [
        Regressor(0.8, grid=200, n_jobs=n_jobs).fit(X, Y).params_,
        Multi(grid=60, shared_thresholds=True, n_jobs=n_jobs).fit(X, Y).params_,
        model.profile(np.linspace(0, 3, 60)),
        model.conf_int(method="bootstrap", n_resamples=99, random_state=0),
        test.null_distribution_,
        search.fit(X, Y).cv_results_["mean_test_score"],
    ]


def processes_used(n_jobs):
    def process(batch):
        return os.getpid()

    return set(
        _parallel.run_batches(process, (), n_items=50, batch_size=1, n_jobs=n_jobs)
    )


def test_threads_give_the_serial_results():
    with parallel_config("threading"):
        threaded = results(3)
    assert_equal(threaded, results(None))


def test_processes_give_the_serial_results(monkeypatch):
    monkeypatch.setattr(_parallel, "_SECONDS_WORTH_WORKERS", -1.0)
    monkeypatch.setattr(_parallel, "_SECONDS_TO_MEASURE", -1.0)
    assert processes_used(2) - {os.getpid()}
    assert_equal(results(2), results(None))


def test_a_small_job_starts_no_workers():
    assert processes_used(2) == {os.getpid()}


def test_the_limit_reaches_the_blas_of_both_numpy_and_scipy():
    packages = Path(np.__file__).parents[1]
    bundled = {
        path.name
        for name in ("numpy", "scipy")
        for path in packages.glob(f"{name}.libs/*openblas*")
    }
    if not bundled:
        pytest.skip("These builds do not bring their own OpenBLAS.")
    limited = {Path(pool["filepath"]).name for pool in _parallel._thread_pools().info()}
    assert bundled <= limited


@pytest.fixture
def blas_limits(two_blas_threads):
    if two_blas_threads() != {2}:
        pytest.skip("This BLAS has no process-wide limit.")
    return two_blas_threads


def test_overlapping_work_keeps_one_blas_thread_and_then_restores(blas_limits):
    first_began, second_began, first_ended = Event(), Event(), Event()

    def run(began, awaited):
        def work(batch):
            began.set()
            assert awaited.wait(30)
            return blas_limits()

        return _parallel.run_batches(work, (), n_items=1, batch_size=1)

    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(run, first_began, second_began)
        assert first_began.wait(30)
        second = threads.submit(run, second_began, first_ended)
        assert first.result() == [{1}]
        first_ended.set()
        assert second.result() == [{1}]
        assert blas_limits() == {2}


def test_fits_in_threads_leave_the_blas_limit(blas_limits):
    def fit(seed):
        return ThresholdTest(random_state=0).fit(X, Y).null_distribution_

    with ThreadPoolExecutor(4) as threads:
        for _ in range(5):
            assert_equal(list(threads.map(fit, range(4))), [fit(0)] * 4)
            assert blas_limits() == {2}


def test_failed_work_restores_the_blas_limit(blas_limits):
    with pytest.raises(ZeroDivisionError):
        _parallel.run_batches(lambda batch: 1 / 0, (), n_items=1, batch_size=1)
    assert blas_limits() == {2}


def test_a_users_own_blas_limit_is_kept(blas_limits):
    with ThreadpoolController().limit(limits=3, user_api="blas"):
        with parallel_config("threading"):
            seen = _parallel.run_batches(
                lambda batch: blas_limits(), (), n_items=9, batch_size=1, n_jobs=3
            )
        assert seen == [{1}] * 9
        assert blas_limits() == {3}
    assert blas_limits() == {2}


def test_global_random_state_is_left_alone():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    ThresholdTest().fit(*make_bent_line())
    model = Regressor().fit(X, Y)
    model.conf_int(method="bootstrap", n_resamples=40)
    model.predict_band(X[:5], simultaneous=True, random_state=None)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize("source", [np.random.default_rng, np.random.RandomState])
def test_generators_are_accepted(source):
    first, second, other = (
        ThresholdTest(random_state=source(seed)).fit(X, Y).null_distribution_
        for seed in (0, 0, 1)
    )
    assert_array_equal(first, second)
    assert (first != other).all()


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(
            n_workers=2,
            processes=True,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_dask_cluster_gives_the_serial_results(client):
    with parallel_config("dask"):
        assert processes_used(-1) <= set(client.run(os.getpid).values())
        distributed = results(-1)
    assert_equal(distributed, results(None))


def test_the_data_do_not_travel_once_per_replicate(client, monkeypatch):
    sent, to_frames = [], tcp.to_frames

    async def counting(*args, **options):
        frames = await to_frames(*args, **options)
        sent.append(sum(memoryview(frame).nbytes for frame in frames))
        return frames

    big_X, big_y = make_bent_line(20_000, random_state=0)
    model = Regressor(n_jobs=-1).fit(big_X, big_y)
    # The client and the scheduler both live in this process, so both hops count.
    monkeypatch.setattr(tcp, "to_frames", counting)
    with parallel_config("dask"):
        model.conf_int(method="bootstrap", n_resamples=400, random_state=0)
    copies = sum(sent) / (big_X.nbytes + big_y.nbytes)
    assert 1 <= copies < 5
