"""The one loop in which a session reads, writes and wakes its agent."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..errors import LimitExceeded, SessionAborted, SessionEnded
from ..wire import messages as wire

if TYPE_CHECKING:
    from ..wire.reader import Reader
    from .handshake import Handshake
    from .session import Session


class Turns:
    """Every event changes some state and calls `settle`, whose loop is never entered twice.

    That is why the agent may call into the session from any callback.
    """

    def __init__(self, session: Session, reader: Reader) -> None:
        self._session = session
        self._afterWrite: Callable[[], None] | None = None
        self._settling = self._unsettled = self._answering = self._inputEnded = False
        self.reader = reader
        self.reading = True

    def settle(self) -> None:
        self._unsettled = True
        if self._settling:
            return
        self._settling, closer = True, self._session.closer
        try:
            while self._unsettled and not closer.closing:
                self._unsettled = False
                try:
                    self._turn()
                except SessionEnded as cause:
                    closer.cut(cause)
        finally:
            self._settling = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep `settle` from acting on a change that is only half made."""
        settling, self._settling = self._settling, True
        try:
            yield
        finally:
            self._settling = settling
        self.settle()

    def afterWrite(self, action: Callable[[], None]) -> None:
        self._afterWrite = action

    def received(self, data: bytes) -> None:
        self.reader.feed(data)
        self._answering = True
        self.settle()
        self._answering = False

    def inputEnded(self) -> None:
        self._inputEnded = True
        self.settle()

    def takeTheLast(self) -> None:
        """A peer without acks counts on us for all that has arrived, paused or not."""
        if not self._settling:
            self._session.output.writing = True
            self.inputEnded()

    def _turn(self) -> None:
        session, closer = self._session, self._session.closer
        if session.handshake:
            self._shakeHands(session.handshake)
        if session.wasEstablished:
            self._read()
        if self._inputEnded:
            closer.inputEnded(cleanly=self.reader.betweenMessages)
        if closer.closing:
            return
        if session.handshake:
            session.output.flush()
            return
        if session.ending:
            closer.advance()
        if not closer.closing:
            self._write()
            session.wakeAgent()

    def _shakeHands(self, handshake: Handshake) -> None:
        closer = self._session.closer
        while not closer.closing and (message := self.reader.next()) is not None:
            assert not isinstance(message, bytes)
            if not handshake.handle(message):
                if not closer.closing:
                    self._handle(message)
                return
        handshake.pause()

    def _read(self) -> None:
        session = self._session
        receiver, closer, read = session.receiver, session.closer, self.reader.next
        ledger = session.sender.ledger
        acked, arriving = ledger.window.acked, False
        while (self._inputEnded or not receiver.paused) and not closer.closing:
            message = read()
            if message is None:
                break
            if type(message) is bytes:
                receiver.payload(message)
                arriving = True
            elif type(message) is wire.Segment:
                receiver.segment(message)
            elif type(message) is wire.Ack and session.parameters.acks:
                ledger.acked(message)
            else:
                self._handle(message)
        if arriving or ledger.window.acked != acked:
            session.timers.noteProgress()
        if arriving:
            ledger.window.crowdedAt = session.timers.progressed
        if self.reading == receiver.paused and not closer.closing:
            self.reading = not receiver.paused
            session.timers.heard = session.terms.clock.seconds()
            session.output.link.setReading(self.reading)

    def _handle(self, message: wire.Message | bytes) -> None:
        session = self._session
        match message:
            case wire.Announcement():
                session.receiver.announced(message)
            case wire.Segment():
                session.receiver.segment(message)
            case wire.Ack() if session.parameters.acks:
                session.sender.ledger.acked(message)
            case wire.Refuse() if session.parameters.refusal:
                session.sender.ledger.refused(message)
            case wire.Refuse():
                raise SessionAborted("the peer refused a bundle, though refusal was not agreed")
            case wire.Goodbye():
                session.closer.heard(message)
            case wire.HeaderItem(item):
                session.takeItems([item])
            case wire.SessionInit():
                session.reject(message)
            case wire.Reject(reason, kind):
                # Never answered: some peers would answer the answer.
                session.warn(f"the peer rejected a message of type {kind}, for reason {reason}")

    def _write(self) -> None:
        session = self._session
        output, sender = session.output, session.sender
        if not output.writing:
            now = session.terms.clock.seconds()
            pieces = output.takeMessages() if output.messages and not sender.midSegment else []
            sender.fill(pieces, now)
            if pieces:
                session.timers.spoke = now
                # Once a read at most, or a fast peer would keep us from the reactor.
                answering, self._answering = self._answering, False
                output.write(pieces, answering)
        if action := self._afterWrite:
            self._afterWrite, self._unsettled = None, True
            action()
        limit = session.terms.settings.maxOwedAcks
        if len(output.messages) + session.receiver.answers.held > limit:
            raise LimitExceeded(f"more answers wait to be written than max-owed-acks ({limit})")
