import threading

import pytest

from motac_jax.support.overlap import meanwhile


def test_the_work_and_the_block_run_at_once():
    both = threading.Barrier(2, timeout=60)
    with meanwhile(lambda: {both.wait()}) as work:
        own = both.wait()
    assert work.result() | {own} == {0, 1}


def test_the_works_error_is_raised_though_no_one_asks_for_its_result():
    with pytest.raises(ZeroDivisionError), meanwhile(lambda: 1 / 0):
        pass
