"""Time that setting the system's clock does not disturb.

A reactor's `seconds` and `callLater` follow the wall clock, and a plugin may not change that for
its process. So our timers are kept apart, and a thread wakes the reactor when one is due.
"""

import heapq
import time
from collections.abc import Callable, Sequence
from itertools import count
from math import inf
from threading import Condition, Thread
from typing import Any
from weakref import WeakKeyDictionary

from twisted.internet.base import DelayedCall, ReactorBase
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.logger import Logger
from zope.interface import implementer

_log = Logger("tcpcl")
_LONGEST_SLEEP = 86400
_CANCELLED_WORTH_SWEEPING = 64
_clocks: WeakKeyDictionary[ReactorBase, "MonotonicClock"] = WeakKeyDictionary()


def monotonicClock(reactor: Any) -> IReactorTime:
    """The clock for every deadline, back-off and rate. A test's `Clock` is its own."""
    if not isinstance(reactor, ReactorBase):
        simulated: IReactorTime = reactor
        return simulated
    if reactor not in _clocks:
        _clocks[reactor] = MonotonicClock(reactor.callFromThread)
    return _clocks[reactor]


@implementer(IReactorTime)
class MonotonicClock:
    def __init__(self, callFromThread: Callable[[Callable[[], None]], None]) -> None:
        self._calls: list[tuple[float, int, DelayedCall]] = []
        self._serials = count()
        self._cancelled = 0
        self._alarm = _Alarm(lambda: callFromThread(self._runDue))

    seconds = staticmethod(time.monotonic)

    def callLater(
        self, delay: float, callable: Callable[..., Any], *args: object, **kwargs: object
    ) -> IDelayedCall:
        when = self.seconds() + delay
        call = DelayedCall(when, callable, args, kwargs, self._sweep, self._file, self.seconds)
        self._file(call)
        return call

    def getDelayedCalls(self) -> Sequence[IDelayedCall]:
        return list({call: None for _, _, call in self._calls if call.active()})

    def _file(self, call: DelayedCall) -> None:
        heapq.heappush(self._calls, (call.getTime(), next(self._serials), call))
        self._alarm.ringBy(call.getTime())

    def _sweep(self, _: DelayedCall) -> None:
        self._cancelled += 1
        if self._cancelled > max(len(self._calls) // 2, _CANCELLED_WORTH_SWEEPING):
            self._calls = [entry for entry in self._calls if entry[2].active()]
            heapq.heapify(self._calls)
            self._cancelled = 0

    def _runDue(self) -> None:
        now = self.seconds()
        while self._calls and (self._calls[0][0] <= now or not self._calls[0][2].active()):
            call = heapq.heappop(self._calls)[2]
            if call.active() and call.getTime() > now:
                self._file(call)
            elif call.active():
                call.called = 1
                with _log.failuresHandled("a timer failed"):
                    call.func(*call.args, **call.kw)
        if self._calls:
            self._alarm.ringBy(self._calls[0][0])


class _Alarm:
    """Calls `ring` from a thread of its own."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._due = inf
        self._changed = Condition()
        self._thread: Thread | None = None

    def ringBy(self, when: float) -> None:
        if self._thread is None or not self._thread.is_alive():
            # Not before it is needed, and again in the child when twistd has forked.
            self._changed = Condition()
            self._thread = Thread(target=self._watch, name="tcpcl-timers", daemon=True)
            self._thread.start()
        with self._changed:
            if when < self._due:
                self._due = when
                self._changed.notify()

    def _watch(self) -> None:
        while True:
            with self._changed:
                while (left := self._due - time.monotonic()) > 0:
                    self._changed.wait(min(left, _LONGEST_SLEEP))
                self._due = inf
            self._ring()
