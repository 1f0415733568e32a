import threading

import jax.numpy as jnp
import pytest

from jaxsync.numerics import threads


@pytest.mark.parametrize("cores", [0, 8])
def test_items_made_ahead_come_in_order_and_so_does_a_failure(cores, monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: cores)

    def items():
        yield from ((k, jnp.ones(1).dtype, threading.current_thread()) for k in range(5))
        raise KeyError

    coming = threads.ahead(items(), 2)
    numbers, kinds, makers = zip(*(next(coming) for _ in range(5)), strict=True)
    assert numbers == (0, 1, 2, 3, 4) and set(map(str, kinds)) == {"float64"}
    assert (threading.current_thread() in makers) == (cores == 0)
    with pytest.raises(KeyError):
        next(coming)
