"""The session: its faces to the agent, to the link and to its own parts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import IO, Any

from twisted.internet.defer import Deferred, fail, succeed
from twisted.internet.interfaces import IAddress
from twisted.python.failure import Failure
from zope.interface import implementer

from ..common.text import describePeer, hostOf
from ..common.waiting import Waiters
from ..errors import (
    NegotiationFailed,
    NotSupported,
    SessionAborted,
    SessionEnded,
    SessionTerminated,
    TransferFailed,
    TransferInterrupted,
)
from ..interfaces import ICLASession
from ..settings.table import Deciders
from ..values import (
    FINAL_STATES,
    Delivery,
    ExtensionItem,
    PeerInfo,
    Progress,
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
from .turn import Turns


@implementer(ICLASession)
class Session:
    """Only what `ICLASession` lists is public."""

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

        self.turns = Turns(self, Reader(dialects, terms.limits))
        self.timers = Timers(self)
        self.closer = Closer(self)
        self.handshake: Handshake | None = None
        self.wasEstablished = False
        self._dialects = dialects
        self._established: Waiters[Session] = Waiters()
        self._ready: Waiters[None] = Waiters()
        self._ended: Waiters[SessionEnded] = Waiters()

    def __repr__(self) -> str:
        return f"<{self.dialect} session with {describePeer(self.peer)}: {self.state.value}>"

    # For the agent

    @property
    def wantsMore(self) -> bool:
        return self.wasEstablished and self.ending is None and self.sender.wantsMore()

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
            self.turns.settle()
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
        return (
            succeed(self.ending)
            if self.state in FINAL_STATES and self.ending
            else self._ended.wait()
        )

    # For the link and whoever made it

    def whenEstablished(self) -> Deferred["Session"]:
        if self.wasEstablished:
            return succeed(self)
        return fail(self.ending) if self.state in FINAL_STATES else self._established.wait()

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
            self.turns.received(data)

    def drained(self) -> None:
        self.output.writing = False
        if self.wasEstablished and not self.parameters.acks:
            with self.turns.held():
                self.sender.ledger.kernelTookAll()
        else:
            self.turns.settle()

    def inputEnded(self) -> None:
        self.turns.inputEnded()

    def linkFailed(self, cause: SessionEnded) -> None:
        self.closer.cut(cause)

    def linkClosed(self, cause: SessionEnded) -> None:
        self.turns.takeTheLast()
        self.closer.linkClosed(cause)

    # For its parts

    @property
    def speaking(self) -> Dialect:
        return self.handshake.dialect if self.handshake else self._dialects[0]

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
        self.idle = True
        self.enter(state)
        self._ready.fail(self.ending)
        self._established.fail(self.ending)
        self._ended.fire(self.ending)

    def wakeAgent(self) -> None:
        if self._ready.waiting and self.wantsMore:
            self._ready.fire(None)
        if not self.idle and self.sender.idle and self.receiver.idle:
            self.setIdle(True)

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

    def _attempt(self, step: Callable[[], None]) -> None:
        if not self.closer.closing:
            with self.turns.held():
                try:
                    step()
                except SessionEnded as cause:
                    self.closer.cut(cause)
