"""An established session: hands each message to its part, and gathers the next write."""

from collections.abc import Container, Mapping
from math import inf

from ..common.ownsession import Governor
from ..errors import LimitExceeded, ProtocolViolation, SessionAborted, TimedOut
from ..wire import messages as wire
from ..wire.reader import Reader
from ..wire.resumption import PARTIAL_BUNDLES, decodePartialBundles, encodePartialBundles
from .agentcalls import AgentCalls
from .context import Context
from .link import Link
from .liveness import Liveness
from .loop import Loop
from .negotiation import Agreement, takeSessionItems
from .output import Output
from .outstanding import Outstanding
from .queue import Queue
from .receiver import Receiver
from .resumption import Resumption
from .sender import Sender
from .source import FileSource
from .termination import Termination


class Exchange:
    """It makes and joins the parts that carry bundles. `read` and `write` raise `SessionEnded`."""

    def __init__(
        self,
        context: Context,
        agreed: Agreement,
        link: Link,
        reader: Reader,
        output: Output,
        calls: AgentCalls,
        loop: Loop,
        liveness: Liveness,
        termination: Termination,
        governor: Governor | None,
    ) -> None:
        self._settings, self._now, self._agreed = context.settings, context.clock.seconds, agreed
        self._link, self._reader, self._output, self._calls = link, reader, output, calls
        self._loop, self._liveness, self._termination = loop, liveness, termination
        self._window = window = context.window(agreed.roundTrip)
        self._resumption = resumption = Resumption(context.history)
        self.queue = queue = Queue(
            agreed,
            lambda file: FileSource(file, context.reactor, loop.run, self._sender.fixedSegment),
        )
        self._outstanding = Outstanding(agreed, window, resumption, output, calls, queue.withdraw)
        self._sender: Sender = Sender(
            context,
            agreed,
            queue,
            self._outstanding,
            window,
            resumption,
            loop,
            termination.end,
            governor,
        )
        self._receiver = Receiver(
            context, agreed, output, calls, liveness, loop, termination.end, self._settled
        )
        termination.established(self._sender, self._receiver)
        self._reading = True
        self._awaitsPartialBundles = agreed.resumes
        self._gotPayload = False

    @property
    def idle(self) -> bool:
        return self._sender.idle and self._receiver.idle

    @property
    def insideSegment(self) -> bool:
        return self._sender.insideSegment

    @property
    def awaitsAcks(self) -> bool:
        return self._window.acked < self._window.sent

    @property
    def paused(self) -> bool:
        return self._receiver.paused

    @property
    def wakeAt(self) -> float:
        # While the link has a write, only `drained` can let the sender go on.
        return inf if self._output.writing else self._sender.wakeAt

    @property
    def counts(self) -> tuple[int, int]:
        """The bundles sent, and received."""
        return self._sender.delivered, self._receiver.completed

    @property
    def progressed(self) -> bool:
        """Whether a bundle got through, or a part of one that need not be sent again."""
        part = self._gotPayload or self._window.peerAcksSegments
        return any(self.counts) or (part and self._agreed.resumes)

    def tellPartialBundles(self, kept: Mapping[bytes, int]) -> None:
        if not self._termination.cause:
            self._output.say(self._sender.encodeEmptyTransfer(encodePartialBundles(kept)))
            self._loop.run()

    def withdraw(self, results: Container[object], evenIfBegun: bool) -> None:
        self._sender.withdraw(results, evenIfBegun)

    def read(self, toTheEnd: bool) -> None:
        receiver, termination, reader = self._receiver, self._termination, self._reader
        outstanding, acks = self._outstanding, self._agreed.parameters.acks
        acked, payload = self._window.acked, 0
        while reader.hasUnread() and (toTheEnd or not receiver.paused) and not termination.closing:
            if not receiver.left and not self._awaitsPartialBundles:
                # Small bundles and their acks come in runs, which take a shorter way.
                if acks and (run := reader.acks()):
                    outstanding.ackedAll(run)
                    continue
                if octets := receiver.wholeBundles(reader.wholeBundles):
                    payload += octets
                    continue
            message = reader.next()
            if message is None:
                break
            if type(message) is bytes:
                receiver.payload(message)
                payload += len(message)
            elif type(message) is wire.Segment and not self._awaitsPartialBundles:
                receiver.segment(message)
            elif type(message) is wire.Ack and acks:
                outstanding.acked(message)
            else:
                self.handle(message)
        if termination.closing:
            return
        if payload or self._window.acked != acked:
            now = self._liveness.progressed = self._now()
            self._gotPayload |= payload > 0
            self._window.read(payload, bool(receiver.left), now)
        if self._reading == receiver.paused:
            self._reading = not receiver.paused
            self._liveness.heard = self._now()
            self._link.setReading(self._reading)

    def handle(self, message: wire.Message | bytes) -> None:
        parameters = self._agreed.parameters
        match message:
            case wire.Segment() if self._awaitsPartialBundles:
                self._takePartialBundles(message)
            case wire.Segment():
                self._receiver.segment(message)
            case wire.TransferInit():
                self._receiver.announced(message)
            case wire.Ack() if parameters.acks:
                self._outstanding.acked(message)
            case wire.Refuse() if parameters.refusal:
                self._outstanding.refused(message)
            case wire.Refuse():
                raise SessionAborted("the peer refused a bundle, though refusal was not agreed")
            case wire.SessionTerm():
                self._termination.sessionTermReceived(message)
            case wire.HeaderItem(item):
                takeSessionItems(self._agreed, self._settings, self._calls, [item])
            case wire.SessionInit():
                self._output.reject(self._agreed.dialect, message)
            case wire.Reject(reason, kind):
                # Never answered: some peers would answer the answer.
                self._calls.warn(f"the peer rejected a message of type {kind}, for reason {reason}")

    def write(self, answering: bool) -> bool:
        """Whether anything was written."""
        output, sender, pieces = self._output, self._sender, []
        if not output.writing:
            now = self._now()
            if output.messages and not sender.insideSegment:
                pieces = output.takeMessages()
            if sender.fill(pieces, now) and (
                len(self._outstanding.running) == 1 or not self._agreed.parameters.acks
            ):
                # Behind a bundle that awaits its ack, writing more is no sign that the peer works.
                self._liveness.progressed = now
            if pieces:
                self._liveness.spoke = now
                output.write(pieces, answering or self._nothingWillJoin)
        self.queue.reconsiderRoom(len(self._outstanding.running))
        limit = self._settings.maxOwedAcks
        if len(output.messages) + self._receiver.heldAnswers > limit:
            raise LimitExceeded(f"more answers wait to be written than max-owed-acks ({limit})")
        return bool(pieces)

    def drained(self) -> bool:
        """Whether anything has waited for that."""
        if not self._agreed.parameters.acks:
            with self._loop.held():
                self._outstanding.kernelTookAll()
        waiting = self.queue.transfers or self.queue.awaitingDigests or self._outstanding.doubt
        return bool(waiting or self._output.messages)

    def keepAlive(self, now: float) -> None:
        if self._liveness.keepaliveIsDue(now) and not self._output.messages:
            self._output.say(self._agreed.dialect.keepalive)
        if self._liveness.stalled(now):
            self._receiver.dropInterrupted()
        if cause := self._liveness.overdue(now, self._reading, self._receiver.awaitsAgent):
            self._termination.end(cause, isinstance(cause, TimedOut))

    @property
    def _nothingWillJoin(self) -> bool:
        """A lone bundle, or the last ack that we owe, is not worth a turn of the reactor."""
        lone = not self.queue.transfers and len(self._outstanding.running) <= 1
        return lone and self._agreed.parameters.acks and self._receiver.idle

    def _takePartialBundles(self, segment: wire.Segment) -> None:
        items = [item for item in segment.items or () if item.type == PARTIAL_BUNDLES]
        if len(items) != 1 or segment.length or not segment.flags & wire.END:
            raise ProtocolViolation("the peer's first transfer is not its list of partial bundles")
        self._awaitsPartialBundles = False
        self._resumption.partialBundles = decodePartialBundles(items[0].value)
        self._output.say(self._agreed.dialect.encodeAck(segment.transfer, segment.flags, 0))

    def _settled(self) -> None:
        self._loop.run()
        self._termination.receptionEnded()
