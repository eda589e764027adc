"""Runs the command of `on-arrival` for the bundles in the inbox, a batch at a time.

The inbox itself is the queue, since its names sort by arrival. A small record in the spool says how
far the commands have got, so those that a stop or a crash cut short are run after the next start.
"""

import heapq
import json
import os
import shutil
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IDelayedCall
from twisted.internet.threads import deferToThreadPool
from twisted.logger import Logger
from twisted.python.failure import Failure

from ..common.clock import monotonicClock
from ..common.text import describeError
from ..errors import CLAError, ConfigurationError
from ..settings.table import Settings
from ..spool.layout import Spool, syncFolder
from ..spool.names import stampIn
from .failures import Failures
from .hook import GRACE, Hook

_log = Logger("tcpcl")
_NAMES_IN_MEMORY = 10_000
_ARGUMENT_OCTETS = os.sysconf("SC_ARG_MAX") // 2
"""The rest is for the environment."""
_RECORD_DELAY = 1.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 60.0


def checkCommand(settings: Settings) -> None:
    if settings.onArrival and not shutil.which(settings.onArrival[0]):
        raise ConfigurationError(f"on-arrival: {settings.onArrival[0]} is no program that can run")


class Arrivals:
    def __init__(self, reactor: Any, spool: Spool) -> None:
        self._reactor = reactor
        self._clock = monotonicClock(reactor)
        self._inbox = spool.inbox
        self._record = spool.root / "on-arrival"
        self._settings = Settings()
        self._command: tuple[str, ...] | None = None
        self._stopping = False
        self._waiting: deque[str] = deque()
        self._retrying: deque[str] = deque()
        self._running: list[Hook] = []
        self._interrupted: dict[str, None] = {}
        self._failures = Failures(reactor, spool)
        # Three names, each at least the one before: the last started, queued and stored.
        self._started = self._queued = self._stored = ""
        self._problem: str | None = None
        """Why no command could be started."""
        self._pause = _FIRST_PAUSE
        self._nextTry: IDelayedCall | None = None
        self._listing: Deferred[Any] | None = None
        self._recording: IDelayedCall | None = None
        self._idle: Deferred[None] | None = None

    def configure(self, settings: Settings) -> None:
        """At the start, and after each reload."""
        before, self._command, self._settings = self._command, settings.onArrival, settings
        if not self._command:
            self._waiting.clear()
            self._retrying.clear()
            self._failures.stop()
            self._record.unlink(missing_ok=True)
        elif not before:
            self._resume()
        self._endPause()

    def add(self, name: str) -> None:
        if self._command:
            keepingUp = self._queued == self._stored
            self._stored = max(self._stored, name)
            if name < self._queued or (keepingUp and len(self._waiting) < _NAMES_IN_MEMORY):
                self._waiting.append(name)
                self._queued = max(self._queued, name)
            if name < self._started:  # The record would pass over it.
                self._save()
            self._advance()

    def retry(self) -> int:
        """Run the command again for each bundle for which it failed. Tells how many those are."""
        if not self._command:
            raise CLAError("the daemon has no on-arrival")
        due = {*self._underWay(), *self._waiting}
        self._retrying = deque(name for name in self._failures.names() if name not in due)
        count = len(self._retrying)
        self._endPause()
        return count

    async def answerRetry(self, request: dict[str, Any]) -> AsyncIterator[int]:
        yield self.retry()

    def describe(self) -> dict[str, int] | None:
        """Only counts, since the `tcpcl status` of release 1.1.0 prints each value as one."""
        if not self._command:
            return None
        return {
            "running": len(self._running),
            "waiting": len(self._waiting) + len(self._retrying),
            "failed": self._failures.count,
        }

    @property
    def problem(self) -> str | None:
        """Why no command can be started just now."""
        return self._problem if self._nextTry else None

    async def stop(self) -> None:
        """Commands that are running get a moment to finish, and then SIGTERM."""
        self._stopping = True
        self._endPause()
        if self._running:
            self._idle = Deferred()
            await self._idle.addTimeout(GRACE, self._clock, lambda *_: None)
        self._save()
        self._failures.stop()
        self._command = None
        for hook in self._running:
            hook.terminate()

    def _resume(self) -> None:
        with suppress(OSError):
            self._stored = max(self._bundles(), default="")
        try:
            record = json.loads(self._record.read_bytes())
            started, unfinished = str(record["started"]), list(map(str, record["unfinished"]))
            if started and stampIn(started) is None:
                raise ValueError(started)
        except FileNotFoundError:
            started, unfinished = self._stored, []
        except (OSError, ValueError, KeyError, TypeError):
            _log.warn("on-arrival: its record is damaged, so it runs for the whole inbox")
            started, unfinished = "", []
        self._started = self._queued = started
        self._stored = max(self._stored, started)
        self._waiting = deque(sorted(set(unfinished)))
        self._failures.start()
        self._save(durably=True)

    def _advance(self) -> None:
        if not self._command or self._stopping:
            return
        while queue := self._retrying or self._waiting:
            if self._nextTry or len(self._running) >= self._settings.onArrivalJobs:
                break
            self._run(self._command, queue)
        if self._queued < self._stored and not (self._waiting or self._listing or self._nextTry):
            span, pool = (self._queued, self._stored), self._reactor.getThreadPool()
            self._listing = deferToThreadPool(self._reactor, pool, self._list, *span)
            self._listing.addCallbacks(self._listed, self._notListed, (self._stored,))

    def _list(self, after: str, upTo: str) -> list[str]:
        return heapq.nsmallest(_NAMES_IN_MEMORY, (n for n in self._bundles() if after < n <= upTo))

    def _listed(self, names: list[str], upTo: str) -> None:
        self._listing = None
        self._waiting.extend(names)
        self._queued = names[-1] if len(names) == _NAMES_IN_MEMORY else upTo
        self._advance()

    def _notListed(self, failure: Failure) -> None:
        self._listing = None
        if not (self._nextTry or self._stopping):
            error: Any = failure.value
            self._backOff(f"cannot list the inbox: {describeError(error)}")

    def _bundles(self) -> Iterator[str]:
        """Only the daemon's own names tell the order of arrival."""
        with suppress(FileNotFoundError), os.scandir(self._inbox) as entries:
            yield from (entry.name for entry in entries if stampIn(entry.name) is not None)

    def _takeBatch(self, queue: deque[str]) -> list[str]:
        names: list[str] = []
        room = _ARGUMENT_OCTETS
        while queue and len(names) < self._settings.onArrivalBatch and room > 0:
            name = queue.popleft()
            self._started = max(self._started, name)
            self._interrupted.pop(name, None)
            if os.path.exists(path := self._inbox / name):
                names.append(name)
                room -= len(bytes(path))
        self._saveSoon()
        return names

    def _run(self, words: tuple[str, ...], queue: deque[str]) -> None:
        if not (names := self._takeBatch(queue)):
            return
        hook = Hook(self._clock, names, self._settings.onArrivalTimeout, self._ended)
        paths = [str(self._inbox / name) for name in names]
        self._running.append(hook)
        try:
            if not (program := shutil.which(words[0])):
                raise OSError("it is no program that can run")
            self._reactor.spawnProcess(hook, program, [*words, *paths], os.environ)
        except OSError as error:
            self._running.remove(hook)
            queue.extendleft(reversed(names))
            self._backOff(f"cannot start {words[0]}: {describeError(error)}")
        else:
            self._problem, self._pause = None, _FIRST_PAUSE

    def _backOff(self, problem: str) -> None:
        if problem != self._problem:
            _log.warn("on-arrival {problem}; trying again", problem=problem)
        self._problem = problem
        self._nextTry = self._clock.callLater(self._pause, self._endPause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _endPause(self) -> None:
        if self._nextTry and self._nextTry.active():
            self._nextTry.cancel()
        self._nextTry = None
        self._advance()

    def _ended(self, hook: Hook) -> None:
        self._running.remove(hook)
        if not self._command:
            return
        first, *others = hook.names
        if others or not hook.problem:  # Else the line below has them.
            for line in hook.warnings():
                _log.warn("on-arrival says: {line}", line=line)
        if hook.problem:
            which = f"{first} and {len(others)} more" if others else first
            _log.warn("on-arrival for inbox/{which} {problem}", which=which, problem=hook.problem)
        for name in hook.names:
            # A command that fails may still have dealt with some of its bundles.
            if hook.problem and os.path.exists(self._inbox / name):
                self._noteFailure(name, runAfterRestart=hook.interrupted)
            else:
                self._failures.discard(name)
        self._saveSoon()
        self._advance()
        if self._idle and not self._running:
            self._idle.callback(None)

    def _noteFailure(self, name: str, runAfterRestart: bool) -> None:
        try:
            self._failures.add(name)
        except OSError:
            runAfterRestart = True
        if runAfterRestart and len(self._interrupted) < _NAMES_IN_MEMORY:
            self._interrupted[name] = None

    def _underWay(self) -> list[str]:
        return [name for hook in self._running for name in hook.names]

    def _saveSoon(self) -> None:
        if not self._recording:
            self._recording = self._clock.callLater(_RECORD_DELAY, self._save)

    def _save(self, durably: bool = False) -> None:
        """An old or damaged record only makes some commands run twice. A lost one skips some."""
        if self._recording and self._recording.active():
            self._recording.cancel()
        self._recording = None
        if self._command:
            earlier = (name for name in self._waiting if name <= self._started)
            unfinished = [*self._interrupted, *self._underWay(), *earlier]
            draft = self._record.with_suffix(".tmp")
            with suppress(OSError):
                draft.write_text(json.dumps({"started": self._started, "unfinished": unfinished}))
                draft.rename(self._record)
                if durably:
                    syncFolder(self._record.parent)
