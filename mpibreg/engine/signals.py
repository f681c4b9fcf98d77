"""A request to checkpoint and leave, and how long a rank may give no sign of life."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

HEARTBEAT_TIMEOUT = 30.0  # seconds; no loop of mpibreg's holds Python's global lock for so long
CALLERS_HEARTBEAT_TIMEOUT = 900.0  # a caller's operator may hold it for a whole product
LAST_RESORT = 4  # a rank whose loss would end the job is given so many times the timeout


class StopRequest:
    def __init__(self) -> None:
        self.requested = False
        self.at_once = False
        self.listener: Callable[[], None] | None = None

    def listen_for_signals(self) -> None:
        """Only the command line calls this. The Python API leaves the caller's handlers alone."""
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, lambda *_: self.request())

    def request(self) -> None:
        first, self.requested = not self.requested, True
        if first and self.listener:
            self.listener()
        if self.at_once:
            self.at_once = False
            raise KeyboardInterrupt

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """For long work that has nothing to save, such as reading: a signal ends it at once, as Ctrl-C would."""
        if self.requested:
            raise KeyboardInterrupt
        self.at_once = True
        try:
            yield
        finally:
            self.at_once = False

    @contextmanager
    def on_ctrl_c(self, wanted: bool) -> Iterator[None]:
        """For the Python API, where an exception on one of several central machines would leave no way to save x."""
        wanted = wanted and threading.current_thread() is threading.main_thread()
        if not wanted or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: self.request())
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def on_request(self, listener: Callable[[], None] | None) -> None:
        self.listener = listener
        if self.requested and listener:
            listener()
