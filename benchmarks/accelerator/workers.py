"""Processes that can be killed, so that a part that crashes or hangs takes no other with it."""

import multiprocessing
import os
import time
import traceback
import warnings
from multiprocessing.connection import Connection
from typing import Any

from benchmarks.accelerator.plan import Call, Outcome
from learn_jax import DataWarning


class PartError(Exception):
    """A worker raised, died or ran out of time."""


def _serve(pipe: Connection, work: Call) -> None:
    """Send the result of `work`. If that is a function, say so, and call it when told to."""
    warnings.simplefilter("ignore", DataWarning)
    try:
        if callable(result := work()):
            pipe.send(None)
            pipe.recv()
            result = result()
    except Exception:
        result = PartError(traceback.format_exc())
    pipe.send(result)


class Worker:
    """A function that runs in a new process. Unlike one in a pool, it can be killed."""

    def __init__(self, work: Call, **environment: str) -> None:
        context, before = multiprocessing.get_context("spawn"), os.environ.copy()
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, work))
        # Libraries read these as they are imported, which is before the process runs `work`.
        os.environ.update(environment)
        self.process.start()
        os.environ.clear()
        os.environ.update(before)
        theirs.close()

    def answer(self, deadline: float) -> Any:
        """Its next message."""
        if not self.pipe.poll(max(0, deadline - time.time())):
            self.stop()
            raise PartError("It ran out of time.")
        try:
            message = self.pipe.recv()
        except EOFError:
            self.stop()
            raise PartError(f"Its process died, with code {self.process.exitcode}.") from None
        if isinstance(message, PartError):
            raise message
        return message

    def measure(self, deadline: float) -> Outcome:
        """Let a part that is ready take its times."""
        self.pipe.send(None)
        return self.answer(deadline)

    def stop(self) -> None:
        """End the process, and free its share of the device."""
        self.process.kill()
        self.process.join(3)
