import os
import threading

from learn_jax.threads import ahead, in_threads, usable_cores


def test_only_the_cores_of_this_process_count(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 5, 8}, raising=False)
    assert usable_cores() == 3
    monkeypatch.delattr(os, "sched_getaffinity")
    assert usable_cores() == 64


def test_items_run_side_by_side_and_keep_their_order():
    meeting = threading.Barrier(2, timeout=60)

    def square(item):
        meeting.wait()
        return item**2

    assert in_threads(square, range(6)) == list(ahead(square, range(6))) == [0, 1, 4, 9, 16, 25]
