"""The threads that calls borrow."""

import threading
import time

from jaxiid.execution.threads import aside, borrowed_threads


def test_later_calls_reuse_the_threads_and_overlapping_calls_do_not():
    with borrowed_threads(2) as first:
        assert list(first.map(abs, range(-50, 0), False)) == list(range(50, 0, -1))
    with borrowed_threads(2) as second, borrowed_threads(2) as overlapping:
        assert second is first
        assert overlapping is not first


def test_no_job_outlives_a_call_that_stopped_reading():
    begun, ended, second_has_begun, release = [], [], threading.Event(), threading.Event()

    def job(number):
        begun.append(number)
        if number:
            second_has_begun.set()
            with aside():
                release.wait()
        ended.append(number)

    with borrowed_threads(2) as threads:
        outcomes = threads.map(job, range(1000), False)
        next(outcomes)
        second_has_begun.wait()
        threading.Timer(0.1, release.set).start()
    assert sorted(ended) == sorted(begun)
    assert 2 <= len(begun) < 20


def test_jobs_overlap_only_what_they_set_aside():
    both, inside = threading.Barrier(2, timeout=60), []

    def job(number):
        with aside():
            both.wait()
        inside.append(number)
        time.sleep(0.01)
        return inside.pop() == number and not inside

    with borrowed_threads(2) as threads:
        assert all(threads.map(job, range(2), False))
