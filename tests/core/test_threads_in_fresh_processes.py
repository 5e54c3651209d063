"""BLAS's thread limit belongs to the process, so each of these tests gets its own."""

import os
import subprocess
import sys
import textwrap

import pytest

PRELUDE = """
import os, sys, threading
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits
from orthocp_sklearn import OrthogonalCP

def limits():
    return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}

if limits() != {2}:
    sys.exit(77)
generator = np.random.default_rng(0)
X = np.einsum("nr,ir,jr->nij", *(generator.random((n, 6)) for n in (400, 64, 64)))
X = (30 * X + 9 * generator.random(X.shape)).astype("u1")

def fit(data=X):
    return OrthogonalCP(3, center=True, orthogonal_modes=(1,)).fit(data).weights_

class Paused:
    '''X in a file, whose first read waits to be told to go on.'''
    shape, dtype, chunks = X.shape, X.dtype, (50, 64, 64)
    def __init__(self):
        self.reading, self.go_on = threading.Event(), threading.Event()
        self.pool = ThreadPoolExecutor(1)  # whose thread lives on after the fit
        self.future = self.pool.submit(fit, self)
        assert self.reading.wait(60)
    def __getitem__(self, rows):
        self.reading.set()
        assert self.go_on.wait(60)
        return X[rows]
    def finish(self):
        self.go_on.set()
        return self.future.result()
"""


def run(code, prelude=PRELUDE):
    names = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"
    result = subprocess.run(
        [sys.executable, "-c", prelude + textwrap.dedent(code)],
        env=os.environ | dict.fromkeys(names, "2"),
        capture_output=True,
        text=True,
        timeout=120,
    )
    if result.returncode == 77:
        pytest.skip("this BLAS has no threads that can be limited")
    assert (result.returncode, result.stdout.strip()) == (0, "done"), result.stderr


def test_overlapping_fits_put_the_limit_back():
    run("""
    first, second = Paused(), Paused()
    np.testing.assert_allclose(first.finish(), second.finish(), rtol=1e-4)
    print("done" if limits() == {2} else limits())
    """)


def test_after_a_fit_another_thread_can_set_the_limit():
    run("""
    fit()
    def limit():
        with threadpool_limits(1):
            print("done" if limits() == {1} else limits())
    ThreadPoolExecutor(1).submit(limit).result()
    """)


def test_a_fit_leaves_the_limit_that_another_thread_controls():
    run("""
    with threadpool_limits(2):
        paused = Paused()
    paused.finish()
    assert limits() == {2}
    print("done")
    """)


def test_ctrl_c_while_the_limit_is_being_set_puts_it_back():
    run("""
    from threadpoolctl import ThreadpoolController
    kind = type(ThreadpoolController().select(user_api="blas").lib_controllers[0])
    setter = kind.set_num_threads
    def interrupted(self, number):
        kind.set_num_threads = setter
        setter(self, number)
        raise KeyboardInterrupt
    kind.set_num_threads = interrupted
    try:
        fit()
    except KeyboardInterrupt:
        print("done" if limits() == {2} else limits())
    """)


def test_a_thread_that_outlives_the_main_one_can_fit_and_load_images(tmp_path):
    run(f"""
    from PIL import Image
    from orthocp_sklearn.datasets import load_images
    for number in range(40):
        Image.new("L", (512, 512), number).save(f"{tmp_path.as_posix()}/{{number}}.png")
    expected = fit(), load_images({str(tmp_path)!r}).images
    def late():
        threading.main_thread().join()
        np.testing.assert_allclose(fit(), expected[0], rtol=1e-4)
        assert np.array_equal(load_images({str(tmp_path)!r}).images, expected[1])
        print("done", flush=True)
    threading.Thread(target=late).start()
    """)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("inside", ["a pass", "a cached property"])
def test_a_child_that_is_forked_during_a_fit_can_fit(inside):
    run(f"""
    import signal
    from orthocp_sklearn._solver import sketch
    if {inside == "a pass"}:
        paused = Paused()
    else:
        reached, go_on = threading.Event(), threading.Event()
        eigh = sketch.descending_eigh
        def waiting(matrix):
            if sys._getframe(1).f_code.co_name == "spectrum" and not reached.is_set():
                reached.set()
                go_on.wait(60)
            return eigh(matrix)
        sketch.descending_eigh = waiting
        threading.Thread(target=fit).start()
        assert reached.wait(60)
    if not (child := os.fork()):
        signal.alarm(20)
        before = limits()
        fit()
        os._exit(before != {{2}} or limits() != {{2}})
    status = os.waitpid(child, 0)[1]
    paused.finish() if {inside == "a pass"} else go_on.set()
    print(status or "done")
    """)


def test_a_fit_needs_neither_the_resource_module_nor_threads():
    run("""
    def refuse(self):
        raise RuntimeError("can't start new thread")
    expected = fit()
    sys.modules["resource"], threading.Thread.start = None, refuse
    np.testing.assert_allclose(fit(), expected, rtol=1e-4)
    print("done")
    """)


def test_a_worker_that_outlives_its_pass_leaves_the_limit_alone():
    run("""
        from orthocp_sklearn._core import threads
        started, released = threading.Event(), threading.Event()
        task = lambda: (started.set(), released.wait(60))
        worker = threading.Thread(target=threads.on_one_blas_thread, args=[task])
        with threads.blas_threads_as_workers():
            worker.start()
            assert started.wait(60)
        released.set()
        worker.join()
        print("done" if limits() == {2} else limits())
    """)
