"""The session: it joins the parts, and is their face to the agent and to the link."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import IO, cast

from cryptography.x509 import Certificate
from twisted.internet.defer import Deferred, fail, succeed
from twisted.internet.interfaces import IAddress
from twisted.python.failure import Failure
from zope.interface import implementer

from ..common.awaiting import asDeferred
from ..common.ownsession import Governor
from ..common.text import describePeer
from ..common.waiting import Waiters
from ..errors import (
    NotSupported,
    SessionAborted,
    SessionEnded,
    SessionTerminated,
    TransferFailed,
    TransferInterrupted,
)
from ..interfaces import IResumableSession, IResumingAgent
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
from ..wire.fields import Limits
from ..wire.reader import Reader
from .agentcalls import AgentCalls
from .context import Context
from .exchange import Exchange
from .link import Link
from .liveness import Liveness
from .loop import Loop
from .negotiation import Agreement, mayResume
from .opening import Opening
from .output import Output
from .queue import Queue
from .states import OpeningState, ResumptionState
from .tap import Tap
from .termination import Termination
from .timer import Timer


@implementer(IResumableSession)
class Session:
    """Only what its interface lists is public."""

    _link: Link
    _output: Output
    _liveness: Liveness

    def __init__(
        self,
        context: Context,
        dialects: Sequence[Dialect],
        active: bool,
        resume: bool = True,
        probeEnding: SessionEnded | None = None,
        onNoSession: Callable[[SessionEnded, ResumptionState | None], str | None] | None = None,
    ) -> None:
        """With `probeEnding`, it ends for that cause where it would have been established.

        `onNoSession` hears if it ends before that. If it says what follows, that is no warning.
        """
        self._probeEnding, self._onNoSession = probeEnding, onNoSession
        settings, best = context.settings, dialects[0]
        self._context, self._dialects = context, dialects
        self.active, self.label = active, context.label
        self.state = SessionState.CONNECTING
        resume = resume and mayResume(context.agent, settings)
        resumption = ResumptionState.POSSIBLE if resume else ResumptionState.OFF
        self._agreed = Agreement(active, best, best.name if active else None, resumption)

        self._calls = AgentCalls(context.agent, self, context.log)
        limits = Limits(settings.maxNodeIDLength, settings.maxExtensionOctets)
        self._reader = Reader(dialects, limits)
        self._loop = Loop(self._step, self._tickSoon)
        self._timer = Timer(context.clock, self._tick)
        self._termination = Termination(context, self._agreed, self._timer, self._enter)
        self._opening: Opening | None = None
        self._exchange: Exchange | None = None
        self._queue: Queue | None = None
        """That of an established session that can send."""
        self._tap: Tap | None = None
        self._governor: Governor | None = None
        self.crossed: Callable[[int, int], None] = lambda sent, received: None
        """Hears from the link of the octets on the wire."""
        self._answering = self._inputEnded = False
        self._established: Waiters[Session] = Waiters()
        self._ready: Waiters[None] = Waiters()
        self._ended: Waiters[SessionEnded] = Waiters()

    def __repr__(self) -> str:
        return f"<{self.dialect} session with {describePeer(self.peer)}: {self.state.value}>"

    # For the agent

    @property
    def dialect(self) -> str | None:
        return self._agreed.dialectName

    @property
    def peer(self) -> PeerInfo:
        return self._agreed.peer

    @property
    def parameters(self) -> SessionParameters:
        return self._agreed.parameters

    @property
    def resumes(self) -> bool:
        return self._agreed.resumes

    @property
    def ending(self) -> SessionEnded | None:
        return self._termination.cause

    @property
    def idle(self) -> bool:
        return not self._exchange or self._liveness.idle or self.state in FINAL_STATES

    @property
    def paused(self) -> bool:
        """Whether it reads nothing, and so no acks either, for the agent's sake."""
        return bool(self._exchange and self._exchange.paused)

    @property
    def wantsMore(self) -> bool:
        queue = self._queue
        return queue is not None and queue.hasRoom and self._termination.cause is None

    def send(
        self,
        bundle: bytes | IO[bytes],
        *,
        progress: Progress | None = None,
        items: Sequence[ExtensionItem] = (),
    ) -> Deferred[Delivery]:
        if self._queue is None or self._termination.cause:
            return fail(self._whyNotSend())
        try:
            result = self._queue.add(bundle, progress, items).result
        except TransferFailed as error:
            return fail(error)
        if self._liveness.idle or not self._output.writing:
            self._queued()
        return result

    def sendResumable(
        self,
        bundle: bytes | IO[bytes],
        key: bytes,
        *,
        urgent: bool = False,
        progress: Progress | None = None,
        catchUp: Callable[[], None] | None = None,
    ) -> Deferred[Delivery]:
        """Our spool gives `catchUp` with a file for which it can tell a rename from a write."""
        if self._queue is None or self._termination.cause:
            return fail(self._whyNotSend())
        try:
            result = self._queue.addResumable(bundle, progress, key, urgent, catchUp).result
        except TransferFailed as error:
            return fail(error)
        self._queued()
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
        why = f"we ended the session{words}"
        self._termination.begin(
            SessionTerminated(why, reason=reason, reconnectDelay=reconnectDelay)
        )
        self._loop.run()
        return self.whenEnded()

    def abort(self) -> Deferred[SessionEnded]:
        self._termination.cut(SessionAborted("we aborted the session"))
        return self.whenEnded()

    def whenEnded(self) -> Deferred[SessionEnded]:
        ended = self.state in FINAL_STATES
        return succeed(self.ending) if ended and self.ending else self._ended.wait()

    def withdraw(self, results: Container[object], evenIfBegun: bool = True) -> None:
        """For our spool: send no more of the bundles with these results, which are interrupted.

        One whose octets have all gone is not affected. Stopping one that has begun ends the
        session, unless that resumes.
        """
        if self._exchange and not self._termination.closing:
            with self._loop.held():
                self._exchange.withdraw(results, evenIfBegun)

    # For whoever made it

    @property
    def progressed(self) -> bool:
        return bool(self._exchange and self._exchange.progressed)

    @property
    def peerDelay(self) -> int | None:
        return self._termination.peerDelay

    @property
    def resumptionAtClose(self) -> ResumptionState | None:
        """How far our offer had got, if the peer ended the session by just closing."""
        return self._agreed.resumption if self._termination.peerJustClosed else None

    def connecting(self, timeout: float, late: SessionEnded) -> None:
        deadline = self._context.clock.seconds() + timeout
        self._timer.setDeadline(deadline, lambda: self.cut(late))
        self._enter(SessionState.CONNECTING)

    def whenEstablished(self) -> Deferred["Session"]:
        if self._exchange:
            return succeed(self)
        return fail(self.ending) if self.state in FINAL_STATES else self._established.wait()

    def cut(self, cause: SessionEnded) -> None:
        """End now, for a cause that lies outside the session."""
        self._termination.cut(cause)

    # For its governor

    def govern(self, governor: Governor) -> None:
        """Before it is established."""
        self._governor, self.crossed = governor, governor.count

    @property
    def awaitsAcks(self) -> bool:
        return bool(self._exchange and self._exchange.awaitsAcks)

    @property
    def writing(self) -> bool:
        """Whether the link has yet to take a write, as of a bundle that was refused meanwhile."""
        return bool(self._exchange and self._output.writing)

    def wake(self) -> None:
        self._loop.run()

    def limitInput(self, octets: int) -> None:
        self._link.limitInput(octets)

    def sever(self, cause: SessionEnded) -> None:
        """Like `cut`, but not one more octet crosses."""
        if self._exchange:
            self._link.reset()
        self._termination.cut(cause)

    # For the link

    def linkMade(self, link: Link, address: IAddress, turnAway: SessionEnded | None = None) -> None:
        """Begin to open; with `turnAway`, only so far as to tell the caller that."""
        self._link, self._output = link, Output(link, self._calls)
        self._agreed.peer = PeerInfo(address=address)
        if self._context.trace.file:
            self._tap = self._output.tap = Tap(self._context, self._agreed, self._reader, False)
        self._opening = opening = Opening(
            self._context,
            self._agreed,
            self._dialects,
            link,
            self._reader,
            self._output,
            self._calls,
            lambda: self._enter(SessionState.SESSION_NEGOTIATING),
        )
        self._termination.opened(link, self._output, opening)
        self._enter(SessionState.CONTACT_NEGOTIATING)
        self._attempt(lambda: opening.start(turnAway))

    def tlsHandshakeEnded(self, certificate: Certificate | None, version: str | None) -> None:
        """Without a version it has failed, and `cut` follows."""
        self._agreed.peer = replace(self.peer, certificate=certificate, tlsVersion=version)
        if version and self._opening:
            if self._tap:
                self._tap.secured(version)
            self._attempt(self._opening.secured)

    def heardSomething(self) -> None:
        """Part of a TLS record is a sign of life too: on a slow link a whole one takes long."""
        if self._opening:
            self._opening.heardSomething()
            self._armOpening(self._opening)
        else:
            self._liveness.heard = self._context.clock.seconds()

    def dataReceived(self, data: bytes) -> None:
        if not self._termination.closing:
            self.heardSomething()
            self._reader.feed(data)
            self._answering = True
            self._loop.run()
            self._answering = False
        elif self._tap:
            self._tap.ignored(data)

    def drained(self) -> None:
        self._output.writing = False
        if not self._exchange or self._exchange.drained() or self._termination.cause:
            self._loop.run()

    def inputEnded(self) -> None:
        self._inputEnded = True
        self._loop.run()

    def linkClosed(self, cause: SessionEnded) -> None:
        # A peer without acks counts on us for all that has arrived, paused or not.
        self._output.writing = True
        self.inputEnded()
        self._termination.linkClosed(cause)
        if self._tap:
            self._tap.closed(self.ending or cause)
        self._reader.discard()

    # The loop

    def _step(self) -> None:
        termination = self._termination
        if termination.closing:
            return
        if self._tap or self._context.trace.file:
            self._followTrace()
        try:
            if self._opening:
                self._open(self._opening)
            if self._exchange:
                self._exchange.read(toTheEnd=self._inputEnded)
            if self._inputEnded:
                termination.inputEnded(self._reader.betweenMessages)
            if self._exchange and termination.cause and not termination.closing:
                termination.advance()
            if self._exchange and not termination.closing:
                self._write(self._exchange)
            elif self._opening and not termination.closing:
                self._output.flush()
                self._armOpening(self._opening)
        except SessionEnded as cause:
            termination.cut(cause)

    def _followTrace(self) -> None:
        """A reload may switch it. We can join in only where our next write begins a message."""
        if not self._context.trace.file:
            self._tap = self._output.tap = self._reader.tell = None
        elif not self._tap and self._exchange and not self._exchange.insideSegment:
            self._tap = self._output.tap = Tap(self._context, self._agreed, self._reader, True)

    def _open(self, opening: Opening) -> None:
        while not self._termination.closing and (message := self._reader.next()) is not None:
            assert not isinstance(message, bytes)
            if opening.handle(message):
                continue
            if isinstance(message, wire.SessionTerm):
                self._termination.sessionTermReceived(message)
            else:
                self._establish(message)
            return
        if opening.state is OpeningState.NEGOTIATED and not self._termination.closing:
            self._establish(None)

    def _write(self, exchange: Exchange) -> None:
        # Once a read at most, or a fast peer would keep us from the reactor.
        if exchange.write(self._answering):
            self._answering = False
        self._timer.fireBy(exchange.wakeAt)
        if self._ready.waiting and self.wantsMore:
            self._ready.fire(None)
        if not self._liveness.idle and exchange.idle:
            self._liveness.setIdle(True)

    def _tickSoon(self) -> None:
        self._timer.fireBy(self._context.clock.seconds())

    def _tick(self, now: float) -> None:
        if self._exchange and not self._termination.closing:
            self._exchange.keepAlive(now)
            self._loop.run()
            self._timer.fireBy(self._liveness.nextDue())

    def _attempt(self, action: Callable[[], None]) -> None:
        if not self._termination.closing:
            with self._loop.held():
                try:
                    action()
                except SessionEnded as cause:
                    self._termination.cut(cause)

    def _armOpening(self, opening: Opening) -> None:
        if not self._termination.closing:
            self._timer.setDeadline(opening.deadline, lambda: self._attempt(opening.expire))

    def _whyNotSend(self) -> TransferFailed:
        if self.ending:
            return TransferInterrupted(self.ending)
        if not self._exchange:
            return NotSupported("the session is not established yet")
        return NotSupported(f"this {self.dialect} session is one-way, and we only receive")

    def _queued(self) -> None:
        if self._liveness.idle:
            self._liveness.setIdle(False)
        if self._context.startsLater:
            self._tickSoon()
        elif not self._output.writing:
            self._loop.run()

    # Changes of state

    def _establish(self, first: wire.Message | None) -> None:
        if self._probeEnding:
            raise self._probeEnding
        context, agreed = self._context, self._agreed
        if agreed.roundTrip is None:
            agreed.roundTrip = self._link.roundTrip()
        self._liveness = Liveness(
            context.clock, context.settings, agreed.dialect, agreed.parameters, self._idleChanged
        )
        self._opening = None
        self._exchange = exchange = Exchange(
            context,
            agreed,
            self._link,
            self._reader,
            self._output,
            self._calls,
            self._loop,
            self._liveness,
            self._termination,
            self._governor,
        )
        self._queue = exchange.queue if agreed.parameters.canSend else None
        self._timer.setDeadline(inf, None)
        self._timer.fireBy(self._liveness.nextDue())
        acks = "" if agreed.parameters.acks else ", no acks"
        security = agreed.peer.tlsVersion or "no TLS"
        self._calls.info(f"session established ({self.dialect}, {security}{acks})")
        self._enter(SessionState.ESTABLISHED)
        if self.resumes and not self.ending:
            self._listPartialBundles(exchange)
        self._established.fire(self)
        if first and not self._termination.closing:
            exchange.handle(first)

    def _listPartialBundles(self, exchange: Exchange) -> None:
        async def ask() -> None:
            kept = cast(IResumingAgent, self._context.agent).partialBundles(self)
            if not isinstance(kept, Mapping):
                kept = await asDeferred(kept)
            exchange.tellPartialBundles(kept)

        def failed(failure: Failure) -> None:
            self._calls.failed(failure)
            exchange.tellPartialBundles({})

        Deferred.fromCoroutine(ask()).addErrback(failed)

    def _idleChanged(self, idle: bool) -> None:
        if not self.ending:
            self._calls.call(self._context.agent.sessionIdleChanged, self, idle)

    def _enter(self, state: SessionState) -> None:
        if state is SessionState.ENDING and self.state is not SessionState.ESTABLISHED:
            return
        # A call that ends before its PROXY header, as a health check does, is news to nobody.
        began = self.active or self.state is not SessionState.CONNECTING or not self.ending
        if began and state in FINAL_STATES and self.ending:
            self._logEnding(state, self.ending)
        self.state = state
        if began:
            self._calls.call(self._context.agent.sessionStateChanged, self, state)
        if ending := self.ending:
            self._ready.fail(ending)
            if state in FINAL_STATES:
                self._established.fail(ending)
                self._ended.fire(ending)

    def _logEnding(self, state: SessionState, ending: SessionEnded) -> None:
        what = f"no session ({self.dialect})" if self.dialect else "no session"
        if self._exchange:
            sent, received = self._exchange.counts
            what = f"session ended ({self.dialect}, {sent} sent, {received} received)"
        elif self._onNoSession and (sequel := self._onNoSession(ending, self.resumptionAtClose)):
            self._calls.info(f"{what}: {ending}; {sequel}")
            return
        log = self._calls.info if state is SessionState.TERMINATED else self._calls.warn
        log(f"{what}: {ending}")
