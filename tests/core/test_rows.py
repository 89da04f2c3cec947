"""The row-block seam: exact order statistics, and threads that change nothing."""

import itertools
import multiprocessing
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from robustlm import RobustLM, norms
from robustlm._core.order import Window, distribution, median
from robustlm._core.rows import Block, MemoryRows
from robustlm._core.threads import cpu_quota, map_threaded
from robustlm.robust_cov import Bisquare, RobustCov
from tests.helpers import ESTIMATORS, arrays


class TinyBlocks(MemoryRows):
    gather_limit = 3

    def __init__(self, data):
        super().__init__(data)
        self.whole, self._blocks = None, [data.take(slice(i, i + 4)) for i in range(0, len(data.x), 4)]


@given(
    st.lists(
        st.tuples(st.floats(0, 1e300) | st.sampled_from([0.0, 1.0, 2.5]), st.integers(1, 4)), min_size=1, max_size=40
    ),
    st.booleans(),
    st.floats(0, 3),
)
def test_the_median_by_counts_is_exact_from_any_bracket(rows, weighted, low):
    values, freq = np.abs(np.array(rows, dtype=float).T)
    blocks = TinyBlocks(Block(values[:, None], values, freq=freq if weighted else None))
    window = blocks.reduce(lambda block: Window.of(block, block.y, low, low + 1, 3))
    expected = np.median(values.repeat(freq.astype(int)) if weighted else values)
    assert_allclose(
        [median(blocks, lambda block: block.y, seen) for seen in (None, window)], expected, rtol=1e-15, atol=1e-320
    )


def test_a_binned_distribution_keeps_the_mean_of_a_smooth_function():
    values = np.random.default_rng(0).lognormal(size=100_000)
    binned = distribution(MemoryRows(Block(values[:, None], values)), lambda block: block.y, 1000, 7)
    assert len(binned.points) < 4000
    assert_allclose(binned.mean(np.tanh(binned.points)), np.tanh(values).mean(), rtol=1e-10)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_one_thread_and_two_give_the_same_bits(estimator):
    y, x = arrays(150_000, 6)
    fits = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            result = RobustLM(y, x, estimator=estimator).fit()
            fits.append(np.r_[result.params, result.bse, result.scale, result.rsquared, result.weights])
    assert_array_equal(*fits)


@pytest.mark.parametrize("weights", [None, Bisquare()])
def test_one_thread_and_two_give_the_same_scatter(weights):
    fits = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            fits.append(RobustCov(arrays(100_000)[1][:, 1:], weights).fit().cov)
    assert_array_equal(*fits)


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_the_users_thread_limit_is_respected():
    if not blas_threads():
        pytest.skip("this BLAS has no thread setting")
    with threadpool_limits(1):
        assert set(map_threaded(lambda _: threading.get_ident(), range(200))) == {threading.get_ident()}


def params(seed):
    return RobustLM(*arrays(70_000, seed=seed)).fit().params


def test_fits_from_several_threads_agree_and_restore_blas():
    before = blas_threads()
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(params, range(8))), list(map(params, range(8))))
    assert blas_threads() == before


def child_fit(_):
    return params(0), blas_threads()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_child_forked_in_mid_fit_is_sound():
    before, seen = blas_threads(), []

    def fork(iteration, *_):
        if iteration == 1:
            with multiprocessing.get_context("fork").Pool(1) as pool:
                seen.extend(pool.map(child_fit, [0]))

    RobustLM(*arrays(70_000)).fit(callback=fork)
    assert_array_equal(seen[0][0], params(0))
    assert seen[0][1] == before


def test_an_interrupt_stops_every_thread_and_restores_blas():
    before, threads, calls = blas_threads(), threading.active_count(), []

    def psi(t):
        if len(t) > 30_000:
            calls.append(None)
            raise KeyboardInterrupt
        return np.tanh(t)

    with pytest.raises(KeyboardInterrupt):
        RobustLM(*arrays(1_200_000, 2), norms.Custom(psi)).fit()
    assert len(calls) <= 16 and threading.active_count() == threads and blas_threads() == before


def test_a_fit_in_a_worker_thread_leaves_the_limit_to_others():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(params, 0).result()
        with threadpool_limits(1):
            assert set(blas_threads()) <= {1}


def test_an_interrupt_at_any_call_restores_blas_and_numpys_errors():
    model, before = RobustLM(*arrays(600)), (blas_threads(), np.geterr())

    def interrupted(at):
        calls = itertools.count()

        def trace(frame, event, _):
            risky = any(
                name in frame.f_code.co_filename for name in ("thread", "monitor", "contextlib", "ufunc_config")
            )
            if risky and next(calls) == at:
                raise KeyboardInterrupt

        tracer = sys.gettrace()
        try:
            sys.settrace(trace)
            model.fit()
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(tracer)
        return False

    model.fit()
    for at in itertools.takewhile(interrupted, itertools.count()):
        assert (blas_threads(), np.geterr()) == before, at
    assert at > 20


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, np.inf),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"jobs/cpu.max": "200000 100000", "jobs/mine/cpu.max": "800000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
    ],
)
def test_a_containers_quota_is_read(tmp_path, files, expected):
    for name, text in {**files, "membership": "0::/jobs/mine"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path, tmp_path / "membership") == expected


def test_a_blocks_optional_fields_go_by_keyword():
    with pytest.raises(TypeError):
        Block(np.ones((2, 1)), np.ones(2), np.ones(2))
