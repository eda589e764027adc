"""Takes one session's bundles into the store, and decides how long they may wait for room."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure
from zope.interface import implementer

from ...common.bundlelog import bundleLog
from ...common.ownsession import Interruptible, OwnSession
from ...common.text import describePeer
from ...errors import ReceptionFailed, Refusal
from ...interfaces import IBundleSink, ICLASession, IReception
from ...spool.disk import Disk, Timer
from ...spool.draft import PAUSE_AT, Draft
from ...spool.names import SenderID
from ...spool.room import Claim
from ...spool.store import Store
from ...values import RefusalReason
from ...wire.resumption import BLANK_DIGEST
from ..counters import Counters
from ..routes import Route
from .rate import Rate
from .sender import LastBundle, Sender, resumes
from .sending import Sending

PATIENCE = 4.0
"""For so long without progress we hold back a sender that is known to keep a refused bundle."""
JAM = 10.0
"""And for so long any other, if the acks that would make room lie unread behind its bundles."""
_LOOK_EVERY = 0.5
_MOST_STRANDED = 256 * 2**20
_COST_OF_A_SINK = 4096


@dataclass
class Receiving:
    """What the receivers of all sessions share."""

    disk: Disk
    store: Store
    counters: Counters
    last: LastBundle
    stranded: int = 0
    """The memory held by bundles that wait for room and have outlived their sessions."""


class Receiver:
    """`direct` must be called before it receives."""

    def __init__(
        self, shared: Receiving, session: ICLASession, verified: bool, warn: Callable[[str], None]
    ) -> None:
        self.identity = SenderID.of(session.peer, verified)
        self.sinks: dict[Sink, None] = {}
        self.rate, self.now = Rate(), shared.disk.clock.seconds
        self.acks = session.parameters.acks
        self.sender: Sender | None = None
        self.sending: Sending | None = None
        """The other direction of the session, and the outbox that it serves."""
        self._shared, self._session, self._warn = shared, session, warn
        self._resumes, self._who = resumes(session), describePeer(session.peer)
        self._ours = session if isinstance(session, OwnSession) else None
        self._nextLook = Timer(shared.disk, self._look)
        self._movedAt, self._reportedWaiting = 0.0, False

    def direct(self, route: Route, nextHop: Sending | None) -> None:
        """Say where the bundles that are yet to come shall go."""
        self.route, self._nextHop = route, nextHop
        self._folder = self._shared.store.room.folder(route.forward)
        whenFull = route.whenFull if self._session.parameters.refusal else "wait"
        self._patient, self._mayRefuse = whenFull != "refuse", whenFull != "wait"

    def receive(self, reception: Any) -> "Sink":
        length, store = reception.length, self._shared.store
        claim = Claim(self._folder, self.identity, self.acks, self._patient, length is not None)
        try:
            if self._resumes:
                draft = store.begin(
                    claim, length, reception.key, reception.offset, reception.digest
                )
            else:
                draft = store.begin(claim, length)
        except Refusal as refusal:
            self._countFailure(refusal)
            raise
        if not self.sinks:
            self._movedAt, self._reportedWaiting = self.now(), False
            self._nextLook.within(_LOOK_EVERY)
        self.sinks[sink := Sink(self, self._nextHop, reception, draft)] = None
        if draft.isFull():
            sink.holdBackFor(draft)
        return sink

    def sessionEnded(self) -> None:
        """A sender that awaited our ack will send the bundle again. Of others, this is all."""
        for sink in list(self.sinks):
            memory = min(sink.draft.size, 2 * PAUSE_AT) + _COST_OF_A_SINK
            if not self.acks and self._shared.stranded + memory <= _MOST_STRANDED:
                self._shared.stranded += memory
                sink.stranded = memory
            else:
                sink.draft.stopWaiting()

    def ended(self, outcome: Failure | None, sink: "Sink") -> Failure | None:
        del self.sinks[sink]
        shared, draft, last = self._shared, sink.draft, self._shared.last
        shared.stranded -= sink.stranded
        if draft.claim.whole and not outcome:
            shared.counters.count(self._session.label, "received", "stored", draft.size)
            last.name, last.octets = f"{draft.claim.folder.where}/{draft.name}", draft.size
            last.when = self._movedAt = self.now()
            bundleLog.write(f"received {last.name} ({draft.size} octets) from {self._who}")
        elif not _awaitsDigest(draft):
            self._countFailure(draft.error)
            if draft.kept:
                bundleLog.write(
                    f"a transfer from {self._who} broke after {draft.claim.written} of "
                    f"{draft.length} octets, which are kept for it to resume"
                )
        return outcome

    def _countFailure(self, error: BaseException | None) -> None:
        repeated = isinstance(error, Refusal) and error.reason is RefusalReason.COMPLETED
        outcome = "repeated" if repeated else "failed"
        self._shared.counters.count(self._session.label, "received", outcome)

    def _look(self) -> None:
        if self.sinks:
            self._nextLook.within(_LOOK_EVERY)
        # The rest of an interrupted bundle lies behind those that wait, perhaps for its room.
        interrupted, room = False, self._shared.store.room
        for sink in list(self.sinks) if self._ours else ():
            reception: Interruptible | None = sink.reception
            if reception and (since := reception.interruptedAt) is not None:
                interrupted = True
                # Its sender may never go on with it.
                if room.shortAt > since and not _awaitsDigest(sink.draft):
                    sink.draft.giveWay(RefusalReason.NO_RESOURCES, "its room was needed meanwhile")
        waiting = [sink.draft for sink in self.sinks if sink.draft.waiting]
        if not waiting:
            self._movedAt = self.now()
        elif not self._reportedWaiting:
            self._reportedWaiting = True
            self._warn(f"holding the peer back until there is room: {waiting[0].claim.why}")
        elif (self._mayRefuse or interrupted) and self._waitsInVain(waiting[0].claim):
            if not self._resumes:
                self._warn("refusing bundles, since waiting would block the acks that make room")
            for draft in waiting:
                draft.stopWaiting()

    def _waitsInVain(self, claim: Claim) -> bool:
        seconds = self.now() - self._movedAt
        if self._resumes:
            return seconds >= PATIENCE
        unread = self._ours and self._ours.paused and self.sender and self.sender.running
        # A circle of full outboxes may run through other nodes. We see only our own part of it.
        holdsUpOthers = self._shared.store.room.folder(self.route.collects).shortAt > self._movedAt
        inACircle = holdsUpOthers and self._nextHop and self._nextHop.senders
        return bool(unread and seconds >= JAM and (claim.lacksDisk or inACircle))


@implementer(IBundleSink)
@dataclass(eq=False, slots=True)
class Sink:
    _receiver: Receiver
    _nextHop: Sending | None
    reception: Any
    """None once it has ended. It refers back to us, which would leave both to the collector."""
    draft: Draft
    stranded: int = 0
    _holdsBack: bool = False

    def write(self, chunk: bytes) -> None:
        receiver, draft = self._receiver, self.draft
        receiver.rate.add(len(chunk), receiver.now())
        if receiver.sender:
            receiver.sender.suspected = False
        draft.write(chunk)
        if draft.size != draft.length and draft.isFull():
            self.holdBackFor(draft)

    def finish(self) -> Deferred[None]:
        receiver, draft = self._receiver, self.draft
        draft.finish()
        if self._nextHop:
            # A peer that gets no acks has let go of its copy, so ours must not stay in memory.
            safe = self._nextHop.relay.forward(draft, receiver.acks and draft.inMemory)
        else:
            safe = draft.commit()
        if not receiver.acks:
            self._holdsBack = False
            # What it sends while an earlier bundle cannot be written would be ours alone. But a
            # bundle that has begun must finish, since the earlier one may need its room.
            blocking = draft if draft.isFull() else next(iter(receiver.sinks)).draft
            if blocking.isFull():
                self.holdBackFor(blocking)
        self.reception = None
        return safe.addBoth(receiver.ended, self)

    def abort(self, error: ReceptionFailed) -> None:
        self.reception = None
        self.draft.breakOff(keep=error.refusal is None).addCallback(self._receiver.ended, self)

    def holdBackFor(self, draft: Draft) -> None:
        if not self._holdsBack:
            self._holdsBack = True
            self.reception.pauseProducing()
            draft.whenReady().addCallback(self._letGo, self.reception)

    def _letGo(self, _: None, reception: IReception) -> None:
        self._holdsBack = False
        reception.resumeProducing()


def _awaitsDigest(draft: Draft) -> bool:
    """Its last octet is to follow with the digest, in a transfer that takes over from this one."""
    return draft.digest == BLANK_DIGEST and draft.size + 1 == draft.length
