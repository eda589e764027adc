"""The session: its face to the agent, its face to the link, and the turn that joins them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

from twisted.internet.defer import Deferred, fail, succeed
from twisted.internet.interfaces import IAddress
from twisted.python.failure import Failure
from zope.interface import implementer

from .._settings import Deciders
from .._text import describePeer, hostOf
from .._waiting import Waiters
from ..errors import (
    LimitExceeded,
    NegotiationFailed,
    NotSupported,
    SessionAborted,
    SessionEnded,
    SessionTerminated,
    TransferFailed,
    TransferInterrupted,
)
from ..interfaces import ICLASession
from ..values import (
    Delivery,
    ExtensionItem,
    PeerInfo,
    SessionParameters,
    SessionState,
    TerminationReason,
)
from ..wire import messages as wire
from ..wire.dialect import Dialect
from ..wire.reader import Reader
from .closer import Closer
from .handshake import Handshake
from .link import Link
from .output import Output
from .receiver import Receiver
from .sender import Sender
from .terms import Terms
from .timers import Timers
from .transfer import Progress

_OVER = (SessionState.TERMINATED, SessionState.FAILED)


@implementer(ICLASession)
class Session:
    """Only what `ICLASession` lists is public.

    Every event changes some state and calls `settle`, which does all reading, writing and waking
    in one loop that is never entered twice. That is why the agent may call in from any callback.
    """

    output: Output
    sender: Sender
    receiver: Receiver

    def __init__(self, terms: Terms, dialects: Sequence[Dialect], active: bool) -> None:
        self.terms = terms
        self.active = active
        self.label = terms.label
        self.state = SessionState.CONNECTING
        self.idle = True
        self.dialect = dialects[0].name if active else None
        self.parameters = SessionParameters()
        self.peer = PeerInfo()
        self.ending: SessionEnded | None = None

        self.reader = Reader(dialects, terms.limits)
        self.reading = True
        self.timers = Timers(self)
        self.closer = Closer(self)
        self.handshake: Handshake | None = None
        self.wasEstablished = False
        self._dialects = dialects
        self._settling = self._unsettled = self._answering = self._inputEnded = False
        self._afterWrite: Callable[[], None] | None = None
        self._established: Waiters[Session] = Waiters()
        self._ready: Waiters[None] = Waiters()
        self._ended: Waiters[SessionEnded] = Waiters()

    def __repr__(self) -> str:
        return f"<{self.dialect} session with {describePeer(self.peer)}: {self.state.value}>"

    # For the agent

    @property
    def wantsMore(self) -> bool:
        return self.wasEstablished and self.ending is None and self.sender.wantsMore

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
            if not self.wasEstablished:
                raise NotSupported("the session is not established yet")
            if not self.parameters.canSend:
                raise NotSupported(f"this {self.dialect} session is one-way, and we only receive")
            result = self.sender.enqueue(bundle, progress, items)
        except TransferFailed as error:
            return fail(error)
        if self.idle:
            self.setIdle(False)
        if not self.output.writing:
            self.settle()
        return result

    def whenReady(self) -> Deferred[None]:
        if self.ending:
            return fail(self.ending)
        return succeed(None) if self.wantsMore else self._ready.wait()

    def terminate(
        self,
        reason: TerminationReason = TerminationReason.UNKNOWN,
        reconnectDelay: int | None = None,
    ) -> Deferred[SessionEnded]:
        if reconnectDelay is not None and not (
            isinstance(reconnectDelay, int) and reconnectDelay >= 0
        ):
            raise ValueError(f"a reconnect delay is whole seconds, not {reconnectDelay!r}")
        words = "" if reason is TerminationReason.UNKNOWN else f": {reason.value}"
        self.closer.begin(
            SessionTerminated(
                f"we ended the session{words}", reason=reason, reconnectDelay=reconnectDelay
            )
        )
        return self.whenEnded()

    def abort(self) -> Deferred[SessionEnded]:
        self.closer.cut(SessionAborted("we aborted the session"))
        return self.whenEnded()

    def whenEnded(self) -> Deferred[SessionEnded]:
        return succeed(self.ending) if self.state in _OVER and self.ending else self._ended.wait()

    # For the link and whoever made it

    def whenEstablished(self) -> Deferred["Session"]:
        if self.wasEstablished:
            return succeed(self)
        return fail(self.ending) if self.state in _OVER else self._established.wait()

    def linkMade(self, link: Link, address: IAddress, turnAway: SessionEnded | None = None) -> None:
        """Begin the handshake; with `turnAway`, only so far as to tell the caller that."""
        self.output = Output(link)
        self.peer = PeerInfo(address=address)
        self.handshake = Handshake(self, self._dialects, turnAway)
        self.enter(SessionState.CONTACT_NEGOTIATING)
        self._attempt(self.handshake.start)

    def secured(self) -> None:
        assert self.handshake is not None
        self._attempt(self.handshake.secured)

    def dataReceived(self, data: bytes) -> None:
        if not self.closer.closing:
            self.timers.heard = self.terms.clock.seconds()
            self.reader.feed(data)
            self._answering = True
            self.settle()
            self._answering = False

    def drained(self) -> None:
        self.output.writing = False
        if self.wasEstablished and not self.parameters.acks:
            with self.holdingTheTurn():
                self.sender.ledger.kernelTookAll()
        else:
            self.settle()

    def inputEnded(self) -> None:
        self._inputEnded = True
        self.settle()

    def linkFailed(self, cause: SessionEnded) -> None:
        self.closer.cut(cause)

    def linkClosed(self, cause: SessionEnded) -> None:
        if not self._settling:
            # A peer without acks counts on us for all that has arrived, paused or not.
            self.output.writing = self._inputEnded = True
            self.settle()
        self.closer.linkClosed(cause)

    # For its parts

    @property
    def speaking(self) -> Dialect:
        return self.handshake.dialect if self.handshake else self._dialects[0]

    def settle(self) -> None:
        self._unsettled = True
        if self._settling:
            return
        self._settling = True
        try:
            while self._unsettled and not self.closer.closing:
                self._unsettled = False
                try:
                    self._turn()
                except SessionEnded as cause:
                    self.closer.cut(cause)
        finally:
            self._settling = False

    @contextmanager
    def holdingTheTurn(self) -> Iterator[None]:
        """Keep `settle` from acting on a change that is only half made."""
        settling, self._settling = self._settling, True
        try:
            yield
        finally:
            self._settling = settling
        self.settle()

    def afterWrite(self, action: Callable[[], None]) -> None:
        self._afterWrite = action

    def establish(self, dialect: Dialect, theirs: wire.Offer) -> None:
        if self.closer.closing:
            return
        self._dialects, self.handshake = [dialect], None
        self.sender = Sender(self, dialect, theirs)
        self.receiver = Receiver(self, dialect, theirs)
        self.wasEstablished = True
        self.timers.startWatching(dialect)
        security = self.peer.tlsVersion or "no TLS"
        acks = "" if self.parameters.acks else ", no acks"
        self._log(self.terms.log.info, f"session established ({dialect.name}, {security}{acks})")
        self.enter(SessionState.ESTABLISHED)
        self._established.fire(self)

    def enter(self, state: SessionState) -> None:
        self.state = state
        self.notify(self.terms.agent.sessionStateChanged, self, state)
        if state is SessionState.ENDING and self.ending:
            self._ready.fail(self.ending)

    def finish(self, state: SessionState) -> None:
        assert self.ending is not None
        what = f"no session ({self.dialect})" if self.dialect else "no session"
        if self.wasEstablished:
            sent, received = self.sender.ledger.delivered, self.receiver.completed
            what = f"session ended ({self.dialect}, {sent} sent, {received} received)"
        log = self.terms.log
        self._log(
            log.info if state is SessionState.TERMINATED else log.warn, f"{what}: {self.ending}"
        )
        self.enter(state)
        self._ready.fail(self.ending)
        self._established.fail(self.ending)
        self._ended.fire(self.ending)

    def setIdle(self, idle: bool) -> None:
        self.idle = idle
        self.timers.busy = self.timers.progressed = self.terms.clock.seconds()
        if self.ending is None:
            self.notify(self.terms.agent.sessionIdleChanged, self, idle)

    def dropTransfers(self, cause: SessionEnded) -> None:
        if self.wasEstablished:
            self.receiver.abandon(f"the session ended first: {cause}")
            self.sender.dropAll(cause)

    def canSayGoodbye(self) -> bool:
        return self.handshake.lastWords() if self.handshake else not self.sender.midSegment

    def reject(self, message: wire.Message) -> None:
        rejection = self.speaking.encodeReject(wire.RejectReason.UNEXPECTED, message)
        self.output.messages.append(rejection)
        self.warn(f"the peer sent an unexpected {type(message).__name__}")

    def takeItems(self, items: Sequence[ExtensionItem]) -> None:
        known = self.terms.settings.sessionExtensions or {}
        for item in items:
            if objection := self.objectionTo(item, known):
                raise NegotiationFailed(objection)
        if kept := tuple(item for item in items if item.type in known):
            self.peer = replace(self.peer, items=self.peer.items + kept)

    def objectionTo(self, item: ExtensionItem, known: Deciders) -> str | None:
        name = f"extension item 0x{item.type:04x}"
        if item.type not in known:
            return f"{name} is critical and unknown" if item.critical else None
        return None if self.notify(known[item.type], self, item) else f"{name} was not accepted"

    def notify(self, callback: Callable[..., object], *arguments: object) -> object:
        """Call the agent's code, which must not be able to harm the session."""
        try:
            return callback(*arguments)
        except Exception:
            self.logFailure(Failure())
            return None

    def warn(self, line: str) -> None:
        self._log(self.terms.log.warn, line)

    def logFailure(self, failure: Failure) -> None:
        self._log(self.terms.log.failure, "the agent failed", failure)

    def _log(self, write: Callable[..., None], line: str, *more: Any) -> None:
        who = f" with {describePeer(self.peer)}" if self.peer.address else ""
        write(hostOf(self.peer.address), f"{self.label}{who}: {line}", *more)

    # The turn

    def _attempt(self, step: Callable[[], None]) -> None:
        if not self.closer.closing:
            try:
                step()
            except SessionEnded as cause:
                self.closer.cut(cause)
            self.settle()

    def _turn(self) -> None:
        if self.handshake:
            self._shakeHands(self.handshake)
        if self.wasEstablished:
            self._read()
        if self._inputEnded:
            between = self.reader.betweenMessages
            self.closer.inputEnded(cleanly=between)
        if self.closer.closing:
            return
        if self.handshake:
            self.output.flush()
            return
        if self.ending:
            self.closer.advance()
        if not self.closer.closing:
            self._write()
            self._wake()

    def _shakeHands(self, handshake: Handshake) -> None:
        while not self.closer.closing and (message := self.reader.next()) is not None:
            assert not isinstance(message, bytes)
            if not handshake.handle(message):
                if not self.closer.closing:
                    self._handle(message)
                return
        handshake.pause()

    def _read(self) -> None:
        receiver, closer, read = self.receiver, self.closer, self.reader.next
        progressed = False
        while (self._inputEnded or not receiver.paused) and not closer.closing:
            message = read()
            if message is None:
                break
            if type(message) is bytes:
                receiver.payload(message)
            elif type(message) is wire.Segment:
                receiver.segment(message)
                continue
            elif type(message) is wire.Ack and self.parameters.acks:
                self.sender.ledger.acked(message)
            else:
                self._handle(message)
                continue
            progressed = True
        if progressed:
            self.timers.noteProgress()
        if self.reading == receiver.paused and not closer.closing:
            self.reading = not receiver.paused
            self.timers.heard = self.terms.clock.seconds()
            self.output.link.setReading(self.reading)

    def _handle(self, message: wire.Message | bytes) -> None:
        match message:
            case wire.Announcement():
                self.receiver.announced(message)
            case wire.Segment():
                self.receiver.segment(message)
            case wire.Ack() if self.parameters.acks:
                self.sender.ledger.acked(message)
            case wire.Refuse() if self.parameters.refusal:
                self.sender.ledger.refused(message)
            case wire.Refuse():
                raise SessionAborted("the peer refused a bundle, though refusal was not agreed")
            case wire.Goodbye():
                self.closer.heard(message)
            case wire.HeaderItem(item):
                self.takeItems([item])
            case wire.SessionInit():
                self.reject(message)
            case wire.Reject(reason, kind):
                # Never answered: some peers would answer the answer.
                self.warn(f"the peer rejected a message of type {kind}, for reason {reason}")

    def _write(self) -> None:
        output, limit = self.output, self.terms.settings.maxOwedAcks
        if not output.writing:
            now = self.terms.clock.seconds()
            pieces = output.takeMessages() if output.messages and not self.sender.midSegment else []
            self.sender.fill(pieces, now)
            if pieces:
                self.timers.spoke = now
                # Once a read at most, or a fast peer would keep us from the reactor.
                answering, self._answering = self._answering, False
                output.write(pieces, answering)
        if action := self._afterWrite:
            self._afterWrite, self._unsettled = None, True
            action()
        if len(output.messages) + self.receiver.answers.held > limit:
            raise LimitExceeded(f"more answers wait to be written than max-owed-acks ({limit})")

    def _wake(self) -> None:
        if self._ready.waiting and self.wantsMore:
            self._ready.fire(None)
        if not self.idle and self.sender.idle and self.receiver.idle:
            self.setIdle(True)
