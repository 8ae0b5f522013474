"""Sharing work among threads."""

import numpy  # noqa: F401 (it loads the library that is limited)
import pytest
import threadpoolctl

from procti_jax.filler.core import threads


@pytest.fixture(params=[1, 2], autouse=True)
def _cores(request, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: request.param)


def test_every_item_is_done_once_and_results_keep_their_order():
    done = []
    threads.two_at_a_time(lambda item: done.extend(threads.for_each(abs, [-item, item + 100])), range(50))
    assert sorted(done) == [*range(50), *range(100, 150)]
    assert threads.for_each(str, range(20)) == list(map(str, range(20)))


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.in_background(lambda: 1 / 0)()
    for failing in range(3):
        with pytest.raises(ZeroDivisionError):
            threads.two_at_a_time(lambda item, failing=failing: 1 / (item - failing), range(3))


def test_the_limit_on_products_lasts_until_its_last_user_has_left():
    def limits():
        return {one["num_threads"] for one in threads._libraries().select(user_api="blas").info()}

    threads._libraries.cache_clear()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = limits()
        first, second = threads.one_thread_for_products, threads.one_thread_for_products
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert limits() == {1}
        second.__exit__(None, None, None)
        assert limits() == before
