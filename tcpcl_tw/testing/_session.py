"""One end of a session in memory, which hands its bundles straight to the other end's agent."""

import io
from collections import deque
from collections.abc import Callable, Sequence
from typing import IO, Any

from twisted.internet.defer import Deferred, fail, succeed
from twisted.internet.interfaces import IDelayedCall
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import implementer

from ..common.waiting import Waiters
from ..errors import (
    BundleTooLarge,
    BundleUnreadable,
    ConnectionBroken,
    InvalidBundle,
    NotSupported,
    ReceptionFailed,
    Refusal,
    SessionAborted,
    SessionEnded,
    SessionTerminated,
    TimedOut,
    TransferFailed,
    TransferInterrupted,
    TransferRefused,
)
from ..interfaces import IBundleAgent, IBundleSink, ICLASession, IReception
from ..session.guards import checkedSink, checkPlain, measure, whenSafe
from ..settings.table import Settings
from ..values import (
    FINAL_STATES,
    Delivery,
    ExtensionItem,
    PeerInfo,
    Progress,
    RefusalReason,
    SessionParameters,
    SessionState,
    TerminationReason,
)

_log = Logger("tcpcl")
_CHUNK = 2**16
_SHORT_QUEUE = 16


@implementer(ICLASession)
class MemorySession:
    far: "MemorySession"

    def __init__(self, clock: Any, agent: IBundleAgent, settings: Settings, active: bool) -> None:
        self.clock = clock
        self.agent = agent
        self.settings = settings
        self.active = active
        self.label = settings.label or ""
        self.dialect: str | None = "memory"
        self.state = SessionState.CONNECTING
        self.idle = True
        self.parameters = SessionParameters()
        self.peer = PeerInfo()
        self.ending: SessionEnded | None = None
        self._ends = [self]
        self._queue: deque[_Transfer] = deque()
        self._turn: IDelayedCall | None = None
        self._deadline: IDelayedCall | None = None
        self._ready: Waiters[None] = Waiters()
        self._ended: Waiters[SessionEnded] = Waiters()
        self._closed = False

    @property
    def wantsMore(self) -> bool:
        return self.state is SessionState.ESTABLISHED and len(self._queue) < _SHORT_QUEUE

    def send(
        self,
        bundle: bytes | IO[bytes],
        *,
        progress: Progress | None = None,
        items: Sequence[ExtensionItem] = (),
    ) -> Deferred[Delivery]:
        try:
            if self.ending:
                raise TransferInterrupted(self.ending)
            if self.state is not SessionState.ESTABLISHED:
                raise NotSupported("the session is not established yet")
            if items:
                raise NotSupported("memory has no transfer extension items")
            transfer = _Transfer(self, bundle, progress)
        except TransferFailed as error:
            return fail(error)
        self._queue.append(transfer)
        self.wake()
        return transfer.result

    def whenReady(self) -> Deferred[None]:
        if self.ending:
            return fail(self.ending)
        return succeed(None) if self.wantsMore else self._ready.wait()

    def terminate(
        self,
        reason: TerminationReason = TerminationReason.UNKNOWN,
        reconnectDelay: int | None = None,
    ) -> Deferred[SessionEnded]:
        if self.state is SessionState.ESTABLISHED and not self.ending:
            for end, who in ((self, "we"), (self.far, "the peer")):
                end.ending = SessionTerminated(
                    f"{who} ended the session",
                    reason=reason,
                    byPeer=end is not self,
                    reconnectDelay=reconnectDelay,
                )
            late = TimedOut("transfers did not finish in time (end-timeout)")
            self._deadline = self.clock.callLater(self.settings.endTimeout, self.end, late)
            for end in self._ends:
                end._beginEnding()
        elif not self.ending:
            self.abort()
        return self.whenEnded()

    def abort(self) -> Deferred[SessionEnded]:
        self.end(SessionAborted("we aborted the session"))
        return self.whenEnded()

    def whenEnded(self) -> Deferred[SessionEnded]:
        return (
            succeed(self.ending)
            if self.ending and self.state in FINAL_STATES
            else self._ended.wait()
        )

    def meet(self, far: "MemorySession", peer: PeerInfo) -> None:
        self.far, self.peer, self._ends = far, peer, [self, far]
        self.parameters = SessionParameters(
            acks=True, refusal=True, transferMTU=far.settings.transferMRU
        )

    def enter(self, state: SessionState) -> None:
        if not self._closed and (state is SessionState.ENDING or not self.ending):
            self.state = state
            _notify(self.agent.sessionStateChanged, self, state)
            if self._ready.waiting:
                self.wake()

    def end(self, cause: SessionEnded | None) -> None:
        """Close both ends: for this cause or, without one, after the goodbyes."""
        if self._closed:
            return
        for end in self._ends:
            end._closed = True
            if cause:
                end.ending = cause if end is self else ConnectionBroken("the connection broke")
        for end in self._ends:
            assert end.ending is not None
            for call in (end._turn, end._deadline):
                if call and call.active():
                    call.cancel()
            while end._queue:
                end._queue.popleft().interrupt(end.ending)
        for end in self._ends:
            assert end.ending is not None
            end.idle = True
            end.state = SessionState.FAILED if cause else SessionState.TERMINATED
            _notify(end.agent.sessionStateChanged, end, end.state)
            end._ready.fail(end.ending)
            end._ended.fire(end.ending)

    def wake(self) -> None:
        if not self._closed and not (self._turn and self._turn.active()):
            self._turn = self.clock.callLater(0, self._takeTurn)

    def _beginEnding(self) -> None:
        assert self.ending is not None
        self.enter(SessionState.ENDING)
        self._ready.fail(self.ending)
        for transfer in list(self._queue):
            if not transfer.started:
                transfer.interrupt(self.ending)
        self.wake()

    def _takeTurn(self) -> None:
        while self._queue and self._queue[0].over:
            self._queue.popleft()
        idle = not any(end._queue for end in self._ends)
        for end in self._ends:
            if end.idle != idle and not end.ending:
                end.idle = idle
                _notify(end.agent.sessionIdleChanged, end, idle)
        if self._queue:
            self._queue[0].step()
        elif idle and self.ending:
            self.end(None)
        if self.wantsMore:
            self._ready.fire(None)


@implementer(IReception)
class _Transfer:
    """A `send` to one agent, and a reception to the other."""

    def __init__(
        self, sender: MemorySession, bundle: bytes | IO[bytes], progress: Progress | None
    ) -> None:
        self._sender = sender
        self._progress = progress
        self._file = io.BytesIO(bundle) if isinstance(bundle, bytes | bytearray) else bundle
        _, self._size = measure(self._file)
        if not self._size:
            raise InvalidBundle("the bundle is empty")
        if self._size > (limit := sender.far.settings.transferMRU):
            raise BundleTooLarge(self._size, limit)
        self._sink: IBundleSink | None = None
        self._paused = self._finishing = self._ended = self.started = False
        self.length: int | None = self._size
        self.received = 0
        self.items: Sequence[ExtensionItem] = ()
        self.result: Deferred[Delivery] = Deferred()

    @property
    def over(self) -> bool:
        return self._ended or (self.result.called and not self.started)

    def refuse(self, reason: RefusalReason) -> None:
        if not self._finishing:
            self._refused(Refusal(reason))

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        self._sender.wake()

    def stopProducing(self) -> None:
        self.refuse(RefusalReason.UNKNOWN)

    def interrupt(self, cause: SessionEnded) -> None:
        self._end(TransferInterrupted(cause, self.received))

    def step(self) -> None:
        if self._paused or self._finishing or self.over:
            return
        self._sender.wake()
        try:
            if self._sink is None:
                self._start()
            elif self.received < self._size:
                self._write(self._sink)
            else:
                self._finishing = True
                Deferred.fromCoroutine(self._finish(self._sink))
        except Exception as error:
            self._refused(error)

    def _start(self) -> None:
        self.started, receiver = True, self._sender.far
        self._sink = checkedSink(receiver.agent.receptionStarted(receiver, self))
        if self._ended:
            _notify(self._sink.abort, ReceptionFailed("the reception ended as it began", 0))

    def _write(self, sink: IBundleSink) -> None:
        try:
            if not (chunk := self._file.read(min(_CHUNK, self._size - self.received))):
                raise OSError("the file ended early")
        except (OSError, ValueError) as error:
            self._end(BundleUnreadable(f"cannot read the bundle: {error}", self.received))
            return
        self.received += len(chunk)
        checkPlain(sink.write(chunk), "write")
        if self.received < self._size:
            self._report()

    async def _finish(self, sink: IBundleSink) -> None:
        try:
            if (waiting := whenSafe(sink.finish())) is not None:
                await waiting
        except Exception as error:
            self._refused(error)
        else:
            self._report()
            self._end(Delivery(self._size, True))

    def _report(self) -> None:
        if self._progress and not self._ended:
            _notify(self._progress, self.received, self._size)

    def _refused(self, error: Exception) -> None:
        if not isinstance(error, Refusal):
            _log.failure("the agent failed")
            error = Refusal(RefusalReason.RETRANSMIT)
        if error.reason is RefusalReason.COMPLETED:
            self._end(Delivery(self._size, True, alreadyHeld=True), error.reason)
        else:
            self._end(TransferRefused(error.reason), error.reason)

    def _end(
        self, outcome: Delivery | TransferFailed, refusal: RefusalReason | None = None
    ) -> None:
        if self._ended:
            return
        self._ended = True
        self._sender.wake()
        if self._sink is not None and not self._finishing:
            why = f"refused: {refusal.value}" if refusal else str(outcome)
            _notify(self._sink.abort, ReceptionFailed(why, self.received, refusal))
        if not self.result.called:
            self.result.callback(outcome if isinstance(outcome, Delivery) else Failure(outcome))


def _notify(callback: Callable[..., object], *arguments: object) -> None:
    with _log.failuresHandled("the agent failed"):
        callback(*arguments)
