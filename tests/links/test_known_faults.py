"""Faults that other implementations have shipped, and that we must not."""

import gc
import tracemalloc
import weakref
from io import BytesIO

from twisted.internet.defer import Deferred

from tcpcl_tw import RefusalReason
from tcpcl_tw.errors import (
    AuthenticationFailed,
    BundleTooLarge,
    BundleUnreadable,
    NegotiationFailed,
    ProtocolViolation,
    Refusal,
    TransferInterrupted,
    TransferRefused,
)
from tests.support.octets import END, START, V3, V4, sdnv, uint
from tests.support.simulated import ADDRESS

from .case import OUR_V4_OPENING, LinkCase, after, pattern, v4Segments


class Reading(LinkCase):
    def exchange(self, readSize):
        self.listen()
        peer = self.call()
        peer.transport.outgoing.readSize = readSize
        peer.say(V4.HEADER, V4.init(), V4.segment(0, b"one"), V4.KEEPALIVE, V4.segment(1, b"four"))
        self.assertEqual(self.agent.bundles, [b"one", b"four"])
        self.assertEqual(peer.heard(), OUR_V4_OPENING + V4.ack(0, 3) + V4.ack(1, 4))

    def test_messagesSplitAcrossReads(self):
        """dtn7-go and hardy misparsed these."""
        self.exchange(1)

    def test_severalMessagesInOneRead(self):
        """dtn7-go and hardy misparsed these."""
        self.exchange(1000)

    def test_readingGoesOnWhileWritingIsBlocked(self):
        """ION and hardy blocked on writing at both ends."""
        session, peer = self.v3(flags=0)
        peer.transport.pauseProducing()
        sending = session.send(bytes(2**22))
        self.network.wait(1)
        peer.say(V3.segment(pattern(2**21)))
        self.assertNoResult(sending)
        self.assertEqual(self.agent.bundles, [pattern(2**21)])

    def test_noMemoryIsSizedFromALengthOnTheWire(self):
        """HDTN did so."""
        self.agent.maxBundleSize = 2**62
        self.listen({"segment-mru": 2**62, "transfer-mru": 2**62})
        (_, one), (_, other) = self.admit(V4.HEADER, V4.init()), self.admit(V3.header())
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        one.say(V4.segment(0, b"", START, V4.item(1, uint(2**29, 8)))[:-8], uint(2**28, 8), b"a")
        other.say(V3.length(2**29), b"\x12", sdnv(2**28), b"b")
        self.assertLess(tracemalloc.get_traced_memory()[1], 2**20)
        one.close()
        other.close()
        self.assertEqual(self.agent.prefixes, [b"a", b"b"])

    def test_silentCallerDoesNotBlockTheListener(self):
        """It did in ION."""
        self.listen()
        self.call()
        self.call().say(b"dtn")
        _, peer = self.admit(V4.HEADER, V4.init())
        peer.say(V4.segment(0, b"abc"))
        self.assertEqual(self.agent.bundles, [b"abc"])


class Liveness(LinkCase):
    def test_anyOctetIsASignOfLife(self):
        """HDTN counted only keepalives."""
        session, peer = self.v4()
        for octet in V4.segment(0, b"abc"):
            self.network.wait(59)
            peer.say(bytes([octet]))
        self.assertEstablished(session)
        self.assertEqual(self.agent.bundles, [b"abc"])

    def test_slowAgentDoesNotHoldUpKeepalives(self):
        """It did in hardy."""
        _, peer = self.v4()
        self.agent.onBundle = lambda session, bundle: Deferred()
        peer.say(V4.segment(0, b"abc"))
        self.network.wait(45)
        self.assertEqual(peer.heard(), V4.KEEPALIVE * 3)

    def test_ourOwnPauseIsNotThePeersSilence(self):
        session, peer = self.v4({"max-pending-receptions": 1})
        disk = Deferred()
        self.agent.onBundle = lambda session, bundle: after(disk)
        peer.say(V4.segment(0, b"abc"))
        self.network.wait(299)
        disk.callback(None)
        self.network.wait(59)
        self.assertEstablished(session)
        self.network.wait(1)
        self.assertIn("silent", str(session.ending))

    def test_stoppingDoesNotHangBehindAPeerThatDoesNotRead(self):
        """It did in hardy."""
        session, peer = self.v3(flags=0, keepalive=0)
        peer.transport.pauseProducing()
        sending = session.send(bytes(2**22))
        self.network.wait(1)
        stopping = self.cla.stopService()
        self.network.wait(35)
        self.successResultOf(stopping)
        self.failureResultOf(sending, TransferInterrupted)
        self.assertEqual(self.network.getDelayedCalls(), [])


class Sending(LinkCase):
    def test_refusalInMidTransferLeavesTheSessionUp(self):
        """It killed the session in hardy."""
        session, peer = self.v4()
        refused, following = session.send(bytes(2**20)), session.send(b"next")
        self.assertNotIn(END, [segment.flags & END for segment in v4Segments(peer.heard())])
        peer.say(V4.refuse(0, 2))
        self.failureResultOf(refused, TransferRefused)
        self.assertEqual([segment.data for segment in self.acknowledge(peer)], [b"next"])
        self.assertConfirmed(following)

    def test_ourRefusalInMidTransferLeavesTheSessionUp(self):
        self.agent.maxBundleSize = 4
        _, peer = self.v4()
        peer.say(V4.segment(0, b"abc", START), V4.segment(0, b"def", 0), V4.segment(0, b"g", 0))
        peer.say(V4.segment(1, b"next"))
        refusals = V4.refuse(0, 2) * 2
        self.assertEqual(peer.heard(), V4.ack(0, 3, START) + refusals + V4.ack(1, 4))

    def test_lastAckIsNotCreditedToTheNextBundle(self):
        """IBR-DTN did so."""
        session, peer = self.v3()
        first, second = session.send(b"abc"), session.send(b"def")
        peer.heard()
        peer.say(V3.ack(3))
        self.assertConfirmed(first)
        self.assertNoResult(second)
        peer.close()
        self.assertEqual(self.failureResultOf(second, TransferInterrupted).value.acknowledged, 0)

    def test_repeatedLastAckIsNotCreditedToTheNextBundle(self):
        session, peer = self.v4()
        first, second = session.send(b"abc"), session.send(b"def")
        peer.heard()
        peer.say(V4.ack(0, 3), V4.ack(0, 3))
        self.assertConfirmed(first)
        self.assertNoResult(second)

    def test_ackOfMoreThanWasSentConfirmsNothing(self):
        session, peer = self.v3()
        sending = session.send(bytes(2**20))
        peer.say(V3.ack(2**20))
        error = self.failureResultOf(sending, TransferInterrupted).value
        self.assertIsInstance(error.ending, ProtocolViolation)

    def test_ourAckIsNotTakenForThatOfABundleRefusedBeforeIt(self):
        _, peer = self.v3(flags=V3.ACKS)
        first = Deferred()
        self.agent.onBundle = lambda session, bundle: first if bundle == b"abc" else None
        peer.say(V3.segment(b"abc"), V3.segment(b"def"))
        first.errback(Refusal(RefusalReason.NO_RESOURCES))
        self.assertEqual(peer.heard(), V3.SHUTDOWN)

    def test_shortReadsOfTheFileDoNotEndTheBundleEarly(self):
        """dtn7-go set END on one."""

        class Dribbling(BytesIO):
            def read(self, size):
                return super().read(min(size, 3))

        session, peer = self.v4()
        sending = session.send(Dribbling(b"0123456789"))
        segments = self.acknowledge(peer)
        self.assertEqual(b"".join(segment.data for segment in segments), b"0123456789")
        self.assertEqual([segment.flags for segment in segments], [START, 0, 0, END])
        self.assertConfirmed(sending)

    def test_fileThatEndsEarlyIsNeverSentAsWhole(self):
        session, _ = self.pair()
        file = BytesIO(bytes(3 * 2**20))
        sending = session.send(file)
        file.truncate(5 * 2**19)
        self.network.wait(6)
        self.failureResultOf(sending, BundleUnreadable)
        self.assertEqual(self.farAgent.bundles, [])

    def test_fileThatCouldNotBeReadIsLetGoWithoutACollection(self):
        """With it goes the piece that was read ahead, of which each cut left one behind."""
        session, _ = self.pair()
        gc.disable()
        self.addCleanup(gc.enable)
        file = BytesIO(bytes(3 * 2**20))
        session.send(file).addErrback(lambda failure: None)
        file.truncate(5 * 2**19)
        file = weakref.ref(file)
        self.network.wait(6)
        self.assertIsNone(file())


class OddMRUs(LinkCase):
    """These spun hardy's sender."""

    def turnedAway(self, **terms):
        connecting, peer = self.dial()
        peer.say(V4.HEADER, V4.init(**terms))
        self.assertIn("MRU of 0", str(self.failureResultOf(connecting, NegotiationFailed).value))
        self.assertEqual(peer.heard(), OUR_V4_OPENING + V4.term(4))

    def test_segmentMRUOfZeroIsAContactFailure(self):
        self.turnedAway(segmentMRU=0)

    def test_transferMRUOfZeroIsAContactFailure(self):
        self.turnedAway(transferMRU=0)

    def test_segmentMRUOfOneIsHonoured(self):
        session, peer = self.v4(segmentMRU=1)
        sending = session.send(pattern(500))
        self.assertEqual(
            [s.data for s in self.acknowledge(peer)], [bytes([n]) for n in pattern(500)]
        )
        self.assertConfirmed(sending)

    def test_segmentMRUOfOneDoesNotMakeOneTurnEndless(self):
        session, peer = self.v4(segmentMRU=1)
        session.send(bytes(2**24))
        self.assertLess(len(peer.heard()), 2**20)

    def test_transferMRUOfOneIsHonoured(self):
        session, _ = self.v4(transferMRU=1)
        self.assertEqual(self.failureResultOf(session.send(b"ab"), BundleTooLarge).value.limit, 1)

    def test_largestMRUsAreHarmless(self):
        session, peer = self.v4(segmentMRU=2**64 - 1, transferMRU=2**64 - 1)
        sending = session.send(pattern(100000))
        self.assertEqual(b"".join(s.data for s in self.acknowledge(peer)), pattern(100000))
        self.assertConfirmed(sending)


class WhoAnswers(LinkCase):
    def test_anotherNodeThanExpectedGetsNoBundle(self):
        """IBR-DTN sent to whichever node answered."""
        self.serve(lambda opening: V4.HEADER + V4.init(b"ipn:3.0"))
        peer = self.start().addPeer(ADDRESS, {"expect": "ipn:2.0"})
        connected = peer.whenConnected()
        self.network.wait(10)
        self.assertNoResult(connected)
        self.assertIsInstance(peer.lastError, AuthenticationFailed)
        self.assertEqual({call.heard() for call in self.calls}, {OUR_V4_OPENING + V4.term(4)})

    def test_nodeThatDialsItselfNotices(self):
        """IBR-DTN did not."""
        self.listen()
        connecting = self.cla.connect(ADDRESS)
        self.network.run()
        error = self.failureResultOf(connecting, NegotiationFailed).value
        self.assertIn("we dialled ourselves", str(error))
        self.assertNothingLeft()
