"""Past a limit the refusal is quick, and the log names the setting."""

from twisted.internet.defer import Deferred

from tcpcl_tw import TerminationReason
from tcpcl_tw.errors import LimitExceeded, NegotiationFailed, SessionTerminated
from tests.support.agents import Recorder
from tests.support.octets import END, START, V3, V4, sdnv, uint
from tests.support.simulated import ADDRESS

from .case import OUR_V3_HEADER, V4_BUSY, LinkCase, after

OPENING = V4.HEADER + V4.init()


class Callers(LinkCase):
    def assertBusy(self, setting, opening=OPENING, answer=V4_BUSY):
        peer = self.call()
        peer.say(opening)
        self.assertEqual((peer.heard(), peer.closed, peer.wasReset), (answer, True, False))
        self.assertIn(f"{setting} is reached", self.log[-1])

    def test_maxSessionsAnswersBusyUntilOneEnds(self):
        session, first = self.v4({"max-sessions": 2})
        self.network.callerHost = "127.0.0.2"
        self.admit(V3.header())
        self.assertBusy("max-sessions (2)")
        self.assertBusy("max-sessions (2)", V3.header(), OUR_V3_HEADER + b"\x52\x02")
        self.assertEstablished(session)
        first.close()
        self.admit(OPENING)
        self.assertBusy("max-sessions (2)")

    def test_maxSessionsCountsOurOwnCallsButNeverStopsThem(self):
        self.start({"node-id": "ipn:2.0"}, Recorder()).listen("127.0.0.1:1")
        self.listen({"max-sessions": 1})
        peer = self.cla.addPeer("127.0.0.1:1", {"sessions": 2})
        self.assertBusy("max-sessions (1)")
        self.assertEqual(len(peer.sessions), 2)

    def test_ourDiallerReportsBusy(self):
        self.pair(farSettings={"max-sessions": 1})
        connecting = self.cla.connect(ADDRESS)
        self.network.run()
        error = self.failureResultOf(connecting, SessionTerminated).value
        self.assertEqual((error.reason, error.byPeer), (TerminationReason.BUSY, True))

    def test_maxSessionsPerAddressLeavesOtherAddressesAlone(self):
        _, first = self.v4({"max-sessions-per-address": 1})
        self.assertBusy("max-sessions-per-address (1)")
        self.network.callerHost = "127.0.0.2"
        self.admit(OPENING)
        first.close()
        self.network.callerHost = "127.0.0.1"
        self.admit(OPENING)

    def test_silentCallerThatIsOneTooManyIsNotKeptLong(self):
        self.v4({"max-sessions": 1})
        peer = self.call()
        self.network.wait(2)
        self.assertEqual((peer.heard(), peer.closed), (V4_BUSY, True))

    def test_maxHandshakesCountsOnlyThoseNotYetEstablished(self):
        self.v4({"max-handshakes": 2})
        slow, silent = self.call(), self.call()
        self.assertBusy("max-handshakes (2)", b"")
        slow.say(OPENING)
        self.admit(OPENING)
        silent.close()
        self.call()
        self.admit(OPENING)

    def test_oneAddressCannotTakeEveryHandshake(self):
        self.listen({"max-handshakes": 4, "max-sessions-per-address": 2})
        for _ in range(20):
            self.call()
        self.network.callerHost = "127.0.0.2"
        self.admit(OPENING)

    def test_callersThatWaitToBeToldBusyAreBoundedToo(self):
        self.v4({"max-handshakes": 4, "max-sessions": 1})
        for _ in range(20):
            self.call().lingers = True
        self.assertLessEqual(len(self.cla.sessions), 1 + 2 * 4)

    def test_framingWithoutAGoodbyeClosesAtOnce(self):
        self.listen({"max-sessions": 1}, "mtcp")
        self.assertEqual([self.call().closed for _ in range(2)], [False, True])
        self.assertLoggedOnce("max-sessions (1)")


class Fields(LinkCase):
    """Each is judged by its length, before its octets have come."""

    def assertTurnedAway(self, settings, octets, words, kind=LimitExceeded):
        self.listen(settings)
        peer = self.call()
        peer.say(octets)
        self.assertEnded(self.agent.sessions[0], kind, words)
        self.assertLoggedOnce(words)
        self.assertNothingLeft()
        return peer.heard()

    def test_nodeIDInV4(self):
        octets = V4.HEADER + V4.init(b"x" * 1025)[:21]
        heard = self.assertTurnedAway({}, octets, "max-node-id-length (1024)")
        self.assertEqual(heard, V4.HEADER + V4.term(4))

    def test_nodeIDInV3(self):
        self.assertTurnedAway({}, V3.header()[:8] + sdnv(2**60), "max-node-id-length")

    def test_nodeIDAtTheLimitIsTaken(self):
        session, _ = self.v4({"max-node-id-length": 7})
        self.assertEqual(session.peer.claimedNodeID, "ipn:2.0")

    def test_sessionItems(self):
        octets = OPENING[:-4] + uint(101, 4)
        heard = self.assertTurnedAway({"max-extension-octets": 100}, octets, "max-extension-octets")
        self.assertEqual(heard, V4.HEADER + V4.term(5))

    def test_hasTransferItems(self):
        octets = OPENING + V4.KEEPALIVE + b"\x01\x03" + bytes(8) + uint(2**32 - 1, 4) + bytes(8)
        self.assertTurnedAway({}, octets, "max-extension-octets")

    def test_headerItemsOfDraft02AreAddedUp(self):
        header = b"dtn!\x04\x00\x00\x1e" + b"\x01" * 16 + b"\x00\x00"
        settings = {"dialect": "v4-draft02", "max-extension-octets": 100}
        self.assertTurnedAway(settings, header + bytes(7) * 15, "max-extension-octets")

    def test_itemsAtTheLimitAreTaken(self):
        _, peer = self.v4({"max-extension-octets": 100}, items=V4.item(9, bytes(95)))
        peer.say(V4.segment(0, b"abc", items=V4.item(9, bytes(95))))
        self.assertEqual(self.agent.bundles, [b"abc"])

    def test_segmentMRU(self):
        octets = OPENING + V4.segment(0, bytes(100)) + V4.segment(1, bytes(101))[:-101]
        heard = self.assertTurnedAway({"segment-mru": 100}, octets, "segment-mru (100)")
        self.assertTrue(heard.endswith(V4.ack(0, 100) + V4.term(5)))

    def test_minKeepalive(self):
        octets = V4.HEADER + V4.init(keepalive=4)
        self.assertTurnedAway({"min-keepalive": 5}, octets, "min-keepalive", NegotiationFailed)

    def test_transferMRURefusesAnAnnouncedBundleAtItsStart(self):
        _, peer = self.v4({"transfer-mru": 100})
        peer.say(V4.segment(0, b"a", START, V4.item(1, uint(101, 8))), V4.segment(1, bytes(100)))
        self.assertEqual(peer.heard(), V4.refuse(0, 2) + V4.ack(1, 100))
        self.assertLoggedOnce("transfer-mru (100)")

    def test_transferMRURefusesAnUnannouncedBundleAsItPassesIt(self):
        _, peer = self.v4({"transfer-mru": 100})
        peer.say(V4.segment(0, bytes(100), START), V4.segment(0, b"a", END))
        self.assertEqual(peer.heard(), V4.ack(0, 100, START) + V4.refuse(0, 2))
        self.assertEqual(self.agent.bundles, [])


class Queues(LinkCase):
    def flood(self, peer, session, message):
        """Up to 1 MB of what we must answer, from a peer that reads none of it."""
        peer.transport.pauseProducing()
        for _ in range(10**6 // (500 * len(message))):
            if not session.ending:
                peer.say(message * 500)
        self.network.wait(5)
        self.assertEnded(session, LimitExceeded, "max-owed-acks (1000)")
        self.assertLoggedOnce("max-owed-acks")

    def test_acksOwedToAPeerThatDoesNotRead(self):
        session, peer = self.v4({"max-owed-acks": 1000})
        peer.say(V4.segment(0, b"a", START))
        self.flood(peer, session, V4.segment(0, b"a", 0))

    def test_acksHeldBehindABundleThatWaitsOnTheAgent(self):
        session, peer = self.v4({"max-owed-acks": 1000})
        self.agent.onBundle = lambda session, bundle: Deferred()
        peer.say(V4.segment(0, b"a"), V4.segment(1, b"a", START))
        self.flood(peer, session, V4.segment(1, b"a", 0))

    def pausesAt(self, settings, count):
        session, peer = self.v4(settings)
        disk = Deferred()
        self.agent.onBundle = lambda session, bundle: after(disk)
        peer.say(*(V4.segment(number, bytes(100)) for number in range(10)))
        self.assertEqual((len(self.agent.bundles), peer.heard()), (count, b""))
        disk.callback(None)
        self.assertEqual(peer.heard(), b"".join(V4.ack(number, 100) for number in range(10)))
        self.assertEstablished(session)

    def test_maxPendingReceptionsPausesReading(self):
        self.pausesAt({"max-pending-receptions": 3}, 3)

    def test_readingGoesOnThoughOurOwnWriteIsStuck(self):
        """Or two nodes that had both paused would each wait for the other to read."""
        session, peer = self.v4({"max-pending-receptions": 2})
        waiting = []
        self.agent.onBundle = lambda *_: waiting.append(Deferred()) or waiting[-1]
        peer.transport.pauseProducing()
        session.send(bytes(2**22))
        peer.say(V4.ack(0, 128, START))
        self.network.wait(25)
        self.assertTrue(session.writing)
        peer.say(*(V4.segment(number, bytes(100)) for number in range(3)))
        self.assertEqual(len(waiting), 2)
        waiting[0].callback(None)
        self.network.wait(0.01)
        self.assertEqual(len(waiting), 3)

    def test_maxPendingOctetsPausesReading(self):
        self.pausesAt({"max-pending-octets": 350}, 4)

    def test_senderAsksForNoMoreWhileThePeerDoesNotRead(self):
        session, peer = self.v4()
        peer.transport.pauseProducing()
        queued = 0
        while session.wantsMore:
            session.send(bytes(10000))
            self.network.run()
            queued += 10000
            self.assertLess(queued, 2**21)
        ready = session.whenReady()
        self.assertNoResult(ready)
        peer.transport.resumeProducing()
        self.acknowledge(peer)
        self.successResultOf(ready)
