"""The threads that calls borrow."""

import threading

from jaxiid.execution.threads import borrowed_threads


def test_later_calls_reuse_the_threads_and_overlapping_calls_do_not():
    with borrowed_threads(2) as first:
        assert list(first.map(abs, range(-50, 0))) == list(range(50, 0, -1))
    with borrowed_threads(2) as second, borrowed_threads(2) as overlapping:
        assert second is first
        assert overlapping is not first


def test_no_job_outlives_a_call_that_stopped_reading():
    begun, ended, second_has_begun, release = [], [], threading.Event(), threading.Event()

    def job(number):
        begun.append(number)
        if number:
            second_has_begun.set()
            release.wait()
        ended.append(number)

    with borrowed_threads(2) as threads:
        outcomes = threads.map(job, range(1000))
        next(outcomes)
        second_has_begun.wait()
        threading.Timer(0.1, release.set).start()
    assert sorted(ended) == sorted(begun)
    assert 2 <= len(begun) < 20
