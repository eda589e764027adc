"""One bundle on its way in, as the agent sees it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from zope.interface import implementer

from ..errors import Refusal
from ..interfaces import IBundleSink, IReception
from ..values import ExtensionItem, RefusalReason

if TYPE_CHECKING:
    from .receiver import Receiver


@implementer(IReception)
class Reception:
    __slots__ = ("_receiver", "items", "length", "paused", "received", "sink")

    def __init__(self, receiver: Receiver, length: int | None) -> None:
        self._receiver = receiver
        self.length = length
        self.received = 0
        self.items: Sequence[ExtensionItem] = ()
        self.paused = False
        self.sink: IBundleSink | None = None

    def refuse(self, reason: RefusalReason) -> None:
        self._receiver.refuse(self, Refusal(reason))

    def pauseProducing(self) -> None:
        self.paused = True
        self._receiver.reconsiderPause()

    def resumeProducing(self) -> None:
        self.paused = False
        self._receiver.reconsiderPause()

    def stopProducing(self) -> None:
        self.refuse(RefusalReason.UNKNOWN)
