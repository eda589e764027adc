"""Resumption in the engine: its octets, its fallback, and what it asks of an agent."""

import hashlib
import io
import os
import re
import tempfile
from pathlib import Path

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorThreads
from twisted.internet.protocol import Factory
from twisted.logger import LogLevel, formatEvent
from zope.interface import alsoProvides, implementer
from zope.interface.verify import verifyObject

from tcpcl_tw import Delivery, RefusalReason, errors
from tcpcl_tw.cla import TCPCLClientFactory
from tcpcl_tw.interfaces import IResumableReception, IResumableSession, IResumingAgent
from tests.dialects.capture import dissect
from tests.support.agents import Recorder
from tests.support.manual import block
from tests.support.network import Socket
from tests.support.octets import END, START, V4, uint
from tests.support.simulated import ADDRESS, PORT, Script

from .case import OUR_V4_OPENING, Answerer, LinkCase, pattern
from .path import RELAY
from .path import Path as LinkPath

OFFER = bytes.fromhex("00 d7a0 0008") + b"resume/1"
KEY, OTHER = b"K" * 16, b"O" * 16


def keyItem(key, total, offset=0, digest=b""):
    return V4.item(0xD7A1, key + uint(total, 8) + uint(offset, 8) + digest)


def partialBundles(*entries):
    listed = b"".join(key + uint(kept, 8) for key, kept in entries)
    return V4.segment(0, b"", items=V4.item(0xD7A2, listed))


@implementer(IResumingAgent)
class Keeper(Recorder):
    """Keeps partial bundles in memory, for one peer."""

    def __init__(self):
        super().__init__()
        self.partial, self.stored, self.receptions = {}, set(), []

    def partialBundles(self, session):
        return {key: len(octets) for key, octets in self.partial.items()}

    def receptionStarted(self, session, reception):
        self.receptions.append(reception)
        if reception.key in self.stored:
            raise errors.Refusal(RefusalReason.COMPLETED)
        octets = self.partial.setdefault(reception.key, bytearray())
        if len(octets) < reception.offset:
            raise errors.Refusal(RefusalReason.RETRANSMIT)
        del octets[reception.offset :]
        return Sink(self, reception)


class Sink:
    def __init__(self, keeper, reception):
        self._keeper, self._reception = keeper, reception
        self.write = keeper.partial[reception.key].extend

    def finish(self):
        bundle = bytes(self._keeper.partial.pop(self._reception.key))
        if self._reception.digest not in (None, hashlib.sha256(bundle).digest()):
            raise errors.Refusal(RefusalReason.RETRANSMIT)
        self._keeper.stored.add(self._reception.key)
        self._keeper.bundles.append(bundle)

    def abort(self, error):
        self._keeper.prefixes.append(error.received)


class ResumingCase(LinkCase):
    def setUp(self):
        super().setUp()
        self.agent, self.warnings = Keeper(), []

    def _observe(self, event):
        super()._observe(event)
        if event["log_level"] >= LogLevel.warn:
            self.warnings.append(formatEvent(event))


class Octets(ResumingCase):
    def agreed(self, *entries):
        self.listen()
        session, peer = self.admit(V4.HEADER, V4.init(items=OFFER))
        peer.say(partialBundles(*entries))
        self.assertEqual(peer.heard(), V4.ack(0, 0))
        return session, peer

    def test_listenerAnswersAnOfferAndListsWhatItKept(self):
        self.agent.partial[KEY] = bytearray(5)
        self.listen()
        peer = self.call()
        peer.say(V4.HEADER, V4.init(items=OFFER))
        expected = V4.HEADER + V4.init(b"ipn:1.0", items=OFFER) + partialBundles((KEY, 5))
        self.assertEqual(peer.heard(), expected)
        verifyObject(IResumableSession, self.agent.sessions[0])

    def test_listenerSaysNothingNewToAnyOtherCaller(self):
        self.listen()
        for items in (b"", V4.item(0xD7A0, b"someone else's")):
            peer = self.call()
            peer.say(V4.HEADER, V4.init(items=items))
            self.agent.sessions[-1].sendResumable(b"abc", KEY).addErrback(lambda _: None)
            self.assertEqual(peer.heard(), OUR_V4_OPENING + V4.segment(0, b"abc"))

    def callerSays(self, settings=None):
        _, peer = self.dial(settings)
        peer.say(V4.HEADER)
        return peer.heard()

    def test_callerOffers(self):
        self.assertEqual(self.callerSays(), V4.HEADER + V4.init(b"ipn:1.0", items=OFFER))

    def test_offSendsNothingExtra(self):
        self.assertEqual(self.callerSays({"resume": "off"}), OUR_V4_OPENING)

    def test_agentThatDoesNotAskSeesNoChange(self):
        self.agent = Recorder()
        self.assertEqual(self.callerSays(), OUR_V4_OPENING)

    def test_bundleCarriesItsKey(self):
        session, peer = self.agreed()
        session.sendResumable(b"abc", KEY)
        self.assertEqual(peer.heard(), V4.segment(1, b"abc", items=keyItem(KEY, 3)))

    def test_restCarriesTheDigestOfTheWhole(self):
        session, peer = self.agreed((KEY, 4))
        seen = []
        sending = session.sendResumable(b"abcdef", KEY, progress=lambda *p: seen.append(p))
        item = keyItem(KEY, 6, 4, hashlib.sha256(b"abcdef").digest())
        self.assertEqual(peer.heard(), V4.segment(1, b"ef", items=item))
        peer.say(V4.ack(1, 2))
        self.assertEqual((self.successResultOf(sending), seen), (Delivery(6, True), [(6, 6)]))

    def test_theManualsExample(self):
        listed, rest = (
            bytes.fromhex("".join(re.findall(r"(?<= )(?:[0-9a-f]{2})+(?=\s)", lines)))
            for lines in block("docs/resumption.md", "text", "d7a2")
            .replace(", ef", "")
            .split("\n\n")
        )
        self.listen()
        session, peer = self.admit(V4.HEADER, V4.init(items=OFFER))
        peer.say(listed)
        session.sendResumable(b"abcdef", KEY)
        self.assertEqual(peer.heard(), V4.ack(0, 0) + rest)

    def test_lastOctetGoesAgainIfThePeerKeptAll(self):
        session, peer = self.agreed((KEY, 6))
        session.sendResumable(b"abcdef", KEY)
        self.assertEqual(peer.heard()[-9:], uint(1, 8) + b"f")

    def test_nothingGoesBeforeBothLists(self):
        listing = Deferred()
        self.agent.partialBundles = lambda session: listing
        session, peer = self.agreed()
        session.send(b"abc")
        self.assertEqual(peer.heard(), b"")
        listing.callback({})
        self.assertEqual(peer.heard(), partialBundles() + V4.segment(1, b"abc"))

    def test_agentThatCannotListKeptNothing(self):
        self.agent.partialBundles = lambda session: 1 / 0
        self.listen()
        peer = self.call()
        peer.say(V4.HEADER, V4.init(items=OFFER))
        self.assertTrue(peer.heard().endswith(partialBundles()))
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)

    def test_interruptedBundleGoesOnInTheSameSink(self):
        _, peer = self.agreed()
        peer.say(V4.segment(1, b"ab", items=keyItem(KEY, 4)))
        peer.say(V4.segment(2, b"!", items=keyItem(OTHER, 1)))
        peer.say(V4.segment(3, b"cd", items=keyItem(KEY, 4, 2)))
        self.assertEqual(peer.heard(), V4.ack(1, 2) + V4.ack(2, 1) + V4.ack(3, 2))
        self.assertEqual((self.agent.bundles, len(self.agent.receptions)), ([b"!", b"abcd"], 2))
        verifyObject(IResumableReception, self.agent.receptions[0])

    def test_restWithoutADigestIsNeverSplicedOntoTheStore(self):
        self.agent.partial[KEY] = bytearray(b"ab")
        _, peer = self.agreed()
        peer.say(V4.segment(1, b"cd", items=keyItem(KEY, 4, 2)))
        self.assertEqual((peer.heard(), self.agent.receptions), (V4.refuse(1, 3), []))

    def test_offsetCountsAsAcknowledgedOnlyOnceThePeerGoesOnFromIt(self):
        session, peer = self.agreed((KEY, 4), (OTHER, 4))
        refused, broken = (session.sendResumable(b"abcdef", key) for key in (KEY, OTHER))
        peer.heard()
        peer.say(V4.refuse(1, 3), V4.ack(2, 1))
        peer.close()
        failures = [self.failureResultOf(sending).value for sending in (refused, broken)]
        self.assertEqual([failure.acknowledged for failure in failures], [0, 5])

    def test_restOfAnInterruptedBundleIsNoAckOfItsBeginning(self):
        session, peer = self.agreed()
        large = session.sendResumable(bytes(100_000), KEY)
        first = peer.heard()
        session.sendResumable(b"alarm", OTHER, urgent=True).addErrback(lambda _: None)
        self.network.wait(20)
        self.assertGreater(len(first + peer.heard()), 100_000)
        peer.close()
        self.assertEqual(self.failureResultOf(large).value.acknowledged, 0)

    def test_restOfALargeBundleGoesAtOnceAndOnlyItsLastOctetWaitsForTheDigest(self):
        bundle = bytes(12 * 2**20) + b"abcdef"
        kept, digest = len(bundle) - 6, hashlib.sha256(bundle).digest()
        session, peer = self.agreed((KEY, kept))
        sending = session.sendResumable(bundle, KEY)
        session.sendResumable(b"next", OTHER)
        expected = (
            V4.segment(1, b"abcde", items=keyItem(KEY, len(bundle), kept, bytes(32))),
            V4.segment(2, b"next", items=keyItem(OTHER, 4)),
            V4.segment(3, b"f", items=keyItem(KEY, len(bundle), len(bundle) - 1, digest)),
        )
        self.assertEqual(peer.heard(), b"".join(expected))
        peer.say(V4.ack(1, 5), V4.ack(2, 4))
        self.assertNoResult(sending)
        peer.say(V4.ack(3, 1))
        self.assertEqual(self.successResultOf(sending), Delivery(len(bundle), True))

    def test_checkOfAResumedBundleHoldsUpNoOtherAck(self):
        checking, finish = Deferred(), Sink.finish
        self.patch(
            Sink, "finish", lambda sink: checking if sink._reception.offset else finish(sink)
        )
        self.agent.partial[KEY] = bytearray(b"ab")
        _, peer = self.agreed()
        peer.say(V4.segment(1, b"cd", items=keyItem(KEY, 4, 2, bytes(32))), V4.segment(2, b"!"))
        self.assertEqual(peer.heard(), V4.ack(2, 1))
        checking.callback(None)
        self.assertEqual(peer.heard(), V4.ack(1, 2))

    def offsetsAfter(self, *answers):
        """Of each try of a bundle of which the peer has listed 4 octets."""
        session, peer = self.agreed((KEY, 4))
        offsets = []
        for answer in (*answers, b""):
            session.sendResumable(b"abcdefgh", KEY).addErrback(lambda _: None)
            offsets.append(int.from_bytes(peer.heard().partition(KEY)[2][8:16]))
            peer.say(answer)
        return offsets

    def test_progressOutlastsARefusalForRoom(self):
        answers = V4.refuse(1, 2), V4.ack(2, 2, START) + V4.refuse(2, 2)
        self.assertEqual(self.offsetsAfter(*answers), [4, 4, 6])

    def test_retransmitFallsBackToTheListAndThenToTheStart(self):
        answers = V4.ack(1, 2, START) + V4.refuse(1, 2), V4.refuse(2, 3), V4.refuse(3, 3)
        self.assertEqual(self.offsetsAfter(*answers), [4, 6, 4, 0])

    def test_resumedBundleWhoseLastAckWasLostCostsOneOctet(self):
        session, peer = self.agreed((KEY, 4))
        session.sendResumable(b"abcdef", KEY).addErrback(lambda _: None)
        peer.close()
        session, peer = self.admit(V4.HEADER, V4.init(items=OFFER))
        peer.say(partialBundles())
        session.sendResumable(b"abcdef", KEY)
        item = keyItem(KEY, 6, 5, hashlib.sha256(b"abcdef").digest())
        self.assertEqual(peer.heard(), V4.ack(0, 0) + V4.segment(1, b"f", items=item))

    def test_moreThanTheTotalIsRefused(self):
        _, peer = self.agreed()
        peer.say(V4.segment(1, b"ab", START, keyItem(KEY, 3)), V4.segment(1, b"cd", END))
        self.assertEqual(peer.heard(), V4.ack(1, 2, START) + V4.refuse(1, 4))

    def test_malformedItemsEndTheSession(self):
        self.listen()
        for wrong in (
            V4.segment(0, b"no list"),
            V4.segment(0, b"", items=V4.item(0xD7A2, b"short")),
            partialBundles() + V4.segment(1, b"a", items=V4.item(0xD7A1, KEY)),
            partialBundles() + V4.segment(1, b"a", items=keyItem(KEY, 1, 1)),
        ):
            session, peer = self.admit(V4.HEADER, V4.init(items=OFFER))
            peer.say(wrong)
            self.assertEnded(session, errors.ProtocolViolation)

    def test_keyIs16Octets(self):
        session, _ = self.agreed()
        self.failureResultOf(session.sendResumable(b"abc", b"short"), errors.InvalidBundle)


class ClosesOnAnItem(Script):
    """dtn7-rs sends its SESS_INIT first, and closes when ours has an item."""

    speaksFirst, delay = True, 0

    def dataReceived(self, data):
        super().dataReceived(data)
        if data == V4.HEADER:
            self.transport.write(V4.HEADER + V4.init() * self.speaksFirst)
        elif OFFER in data:
            self._network.callLater(self.delay, self.transport.loseConnection)
        elif data[0] == 7 and not self.speaksFirst:
            self.transport.write(V4.init())


class Fallback(ResumingCase):
    def serveClosing(self, **how):
        def build():
            self.calls.append(ClosesOnAnItem(self.network))
            vars(self.calls[-1]).update(how)
            return self.calls[-1]

        self.calls = []
        self.network.listenTCP(PORT, Factory.forProtocol(build))
        self.cla = self.start()

    def offersOfAConnect(self):
        connecting = self.cla.connect(ADDRESS)
        self.network.wait(1)
        self.assertFalse(self.successResultOf(connecting).resumes)
        calls, self.calls[:] = list(self.calls), []
        return [OFFER in call.heard() for call in calls]

    def test_redialledWithoutTheOfferAndRemembered(self):
        self.serveClosing()
        self.assertEqual(self.offersOfAConnect(), [True, False])
        self.assertEqual(self.offersOfAConnect(), [False])
        self.network.wait(3600)
        self.assertEqual(self.offersOfAConnect(), [True, False])

    def test_redialIsOneLineAndNoWarning(self):
        self.serveClosing()
        self.offersOfAConnect()
        self.assertLoggedOnce("no session")
        self.assertLoggedOnce("resumption item; we dial again without that item")
        self.assertEqual((self.logged("ipn:N.0"), self.warnings), ([], []))

    def test_closeThatMayBeACutLinkMustComeThriceBeforeAndAfterAProbe(self):
        self.serveClosing(speaksFirst=False)
        self.assertEqual(self.offersOfAConnect(), [True, True, True, False] * 2)
        self.assertEqual((len(self.logged("we dial again")), self.warnings), (7, []))
        self.assertEqual(len(self.logged("without that item")), 2)
        self.assertEqual(self.offersOfAConnect(), [False])

    def test_thatGuessIsForgottenWhenTheLinkBreaks(self):
        self.serveClosing(speaksFirst=False)
        self.offersOfAConnect()
        self.network.sockets[-1].cut()
        self.network.run()
        self.assertTrue(self.offersOfAConnect()[0])

    def test_factoryThatCannotRedialWarns(self):
        self.serveClosing()
        self.network.connectTCP("127.0.0.1", PORT, TCPCLClientFactory(self.network, self.agent))
        self.network.wait(1)
        (warning,) = self.warnings
        self.assertTrue(warning.endswith("resumption item"), warning)

    def test_lateCloseIsRememberedToo(self):
        self.serveClosing(delay=0.5)
        self.assertEqual([self.offersOfAConnect(), self.offersOfAConnect()], [[True], [False]])


class CutBeforeTheHeader(ResumingCase):
    """Behind a relay, a node that is down looks like one that closes on v4."""

    def setUp(self):
        super().setUp()
        self.start({"node-id": "ipn:2.0"}, Keeper()).listen(ADDRESS)
        self.cla, factory = self.start(), self.network.listeners[PORT]
        build, self.down = factory.buildProtocol, []
        factory.buildProtocol = lambda address: (
            Answerer(self.network, lambda _: None)
            if self.down and self.down.pop()
            else build(address)
        )

    def connect(self):
        connecting = self.cla.connect(ADDRESS)
        self.network.wait(1)
        return connecting

    def test_nodeThatComesBackBetweenTwoDialectsStillResumes(self):
        self.down = [True]
        self.assertTrue(self.successResultOf(self.connect()).resumes)
        self.assertEqual([session.dialect for session in self.agent.established], ["v4"])

    def test_peerThatClosesOnV4EachTimeGetsV3(self):
        self.down = [True, False, True]
        self.assertEqual(self.successResultOf(self.connect()).dialect, "v3")

    def test_thatGuessIsForgottenWhenTheLinkBreaks(self):
        self.down = [True, False, True]
        self.successResultOf(self.connect())
        self.network.sockets[-1].cut()
        self.network.run()
        self.assertTrue(self.successResultOf(self.connect()).resumes)

    def test_nodeThatHasAnsweredInV4GetsAnotherTry(self):
        factory = self.network.listeners[PORT]
        silent = [Answerer(self.network, lambda _: None) for _ in range(2)]
        build, cuts = factory.buildProtocol, [silent[0], None, ClosesAfterTheHeader(self.network)]
        cuts.append(silent[1])
        factory.buildProtocol = lambda address: (cuts and cuts.pop(0)) or build(address)
        self.assertTrue(self.successResultOf(self.connect()).resumes)
        self.assertEqual(cuts, [])

    def test_nodeThatHasResumedIsNotFallenBackFrom(self):
        self.successResultOf(self.connect()).terminate()
        self.down = [True]
        self.failureResultOf(self.connect(), errors.NoAnswer)
        self.assertTrue(self.successResultOf(self.connect()).resumes)


class ClosesAfterTheHeader(Script):
    def dataReceived(self, data):
        if data == V4.HEADER:
            self.transport.write(V4.HEADER)
        else:
            self.transport.loseConnection()


class CutAfterTheHeader(ResumingCase):
    def test_anyNumberOfCutsLeavesResumptionOn(self):
        self.start({"node-id": "ipn:2.0"}, Keeper()).listen(ADDRESS)
        factory = self.network.listeners[PORT]
        build, cuts = factory.buildProtocol, []
        factory.buildProtocol = lambda address: cuts.pop() if cuts else build(address)
        for count in range(1, 14):
            cuts += [ClosesAfterTheHeader(self.network) for _ in range(count)]
            peer = self.start({"redial-max": 1}).addPeer(ADDRESS)
            self.network.wait(10)
            self.assertEqual(([s.resumes for s in peer.sessions], cuts), ([True], []), count)


class CountingFile(io.BytesIO):
    octetsRead = 0

    def read(self, size):
        self.octetsRead += size
        return super().read(size)


class TwoNodes(ResumingCase):
    def setUp(self):
        super().setUp()
        self.far = Keeper()
        self.start({"node-id": "ipn:2.0"}, self.far).listen(ADDRESS)
        self.cla = self.start()

    def connect(self, address=ADDRESS):
        connecting = self.cla.connect(address)
        self.network.wait(0.5)
        return self.successResultOf(connecting)

    def sendUntilCut(self, bundle, octets):
        session = self.connect()
        socket = self.network.sockets[-2]
        socket.outgoing.allowance = octets
        sending = session.sendResumable(bundle, KEY)
        self.network.run()
        socket.cut()
        self.network.run()
        return sending

    def test_eachCutCostsOnlyWhatWasInFlight(self):
        bundle = pattern(10**7)
        file = CountingFile(bundle)
        for _ in range(3):
            self.failureResultOf(self.sendUntilCut(file, 3 * 10**6), errors.TransferInterrupted)
            file.seek(0)
        self.assertConfirmed(self.sendUntilCut(file, 1_010_000))
        self.assertTrue(self.far.bundles == [bundle])
        # Once to send it and once for its digest, and a little ahead at each cut.
        self.assertLess(file.octetsRead, 3 * len(bundle))

    def test_repeatIsAlreadyHeld(self):
        self.assertConfirmed(self.sendUntilCut(b"abc", 1000))
        again = self.successResultOf(self.sendUntilCut(b"abc", 1000))
        self.assertEqual((again.alreadyHeld, self.far.bundles), (True, [b"abc"]))
        self.assertEqual(self.logged("refused"), [])

    def test_changedBundleStartsAgain(self):
        self.failureResultOf(self.sendUntilCut(b"a" * 9000, 5000))
        self.failureResultOf(self.sendUntilCut(b"b" * 9000, 10**6), errors.TransferRefused)
        self.assertConfirmed(self.sendUntilCut(b"b" * 9000, 10**6))
        self.assertEqual(self.far.bundles, [b"b" * 9000])

    def test_parallelSessionGoesOnFromTheLastAck(self):
        bundle, spare = pattern(10**6), self.connect()
        self.failureResultOf(self.sendUntilCut(bundle, 600_000))
        sending = spare.sendResumable(bundle, KEY)
        self.network.run()
        self.assertConfirmed(sending)
        self.assertGreater(self.far.receptions[-1].offset, 400_000)
        self.assertTrue(self.far.bundles == [bundle])

    def test_breakElsewhereDoesNotMoveATransferWhoseFileIsBeingRead(self):
        bundle, spare, reads = pattern(10**6), self.connect(), []
        path = Path(self.enterContext(tempfile.TemporaryDirectory()), "bundle")
        path.write_bytes(bundle)
        # The first read stays in its thread until the same bundle has broken on another session.
        alsoProvides(self.network, IReactorThreads)
        self.network.getThreadPool = lambda: self.network
        self.network.callFromThread = lambda call, *arguments: call(*arguments)
        self.network.callInThreadWithCallback = lambda *job: reads.append(job)
        sending = spare.sendResumable(self.enterContext(path.open("rb")), KEY)
        self.failureResultOf(self.sendUntilCut(bundle, 600_000))
        while reads:
            done, work, *arguments = reads.pop()
            done(True, work(*arguments))
            self.network.run()
        self.assertConfirmed(sending)
        self.assertTrue(self.far.bundles == [bundle])

    def test_fileOverwrittenWithTheSameSizeAndTimeFails(self):
        path = Path(self.enterContext(tempfile.TemporaryDirectory()), "bundle")
        path.write_bytes(bytes(10**7))
        session, before = self.connect(), path.stat()
        self.network.sockets[0].outgoing.allowance = 1000
        sending = session.sendResumable(self.enterContext(path.open("rb")), KEY)
        self.network.run()
        while path.stat().st_ctime_ns == before.st_ctime_ns:
            path.write_bytes(b"x" * 10**7)
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        self.unthrottle()
        self.failureResultOf(sending, errors.BundleUnreadable)
        self.assertEqual(self.far.bundles, [])

    def test_urgentBundleWaitsAboutASecond(self):
        LinkPath(self.network, 10**6, 0.02)
        session, bundle = self.connect(RELAY), pattern(2 * 10**7)
        large = session.sendResumable(bundle, KEY)
        for number in range(3):
            self.network.wait(3)
            alarm = session.sendResumable(b"alarm", bytes([number]) * 16, urgent=True)
            self.network.wait(1.5)
            self.assertConfirmed(alarm)
            self.assertNoResult(large)
        self.network.wait(8)
        self.assertEqual(self.successResultOf(large), Delivery(len(bundle), True))
        self.assertTrue(self.far.bundles == [b"alarm"] * 3 + [bundle])

    def test_resumedUrgentBundleInterruptsAnotherAndBothArrive(self):
        alarm, large = pattern(3 * 10**6), pattern(4 * 10**6)
        self.failureResultOf(self.sendUntilCut(alarm, 10**6))
        session = self.connect()
        sendings = (
            session.sendResumable(large, OTHER),
            session.sendResumable(alarm, KEY, urgent=True),
        )
        self.network.wait(1)
        for sending in sendings:
            self.assertConfirmed(sending)
        self.assertTrue(self.far.bundles == [alarm, large])

    def test_sessionThatEndsWaitsForNoDigest(self):
        bundle = pattern(10**7)
        self.failureResultOf(self.sendUntilCut(bundle, 10**6))
        session = self.connect()
        self.network.sockets[-2].outgoing.allowance = 10**6
        sending = session.sendResumable(bundle, KEY)
        self.network.run()
        ended = session.terminate()
        self.unthrottle()
        self.assertIsInstance(self.successResultOf(ended), errors.SessionTerminated)
        self.failureResultOf(sending, errors.TransferInterrupted)
        self.assertEqual(len(self.far.partial[KEY]), len(bundle) - 1)

    def test_withdrawnBundleStopsAndGoesOnInAnotherSession(self):
        bundle, session, spare = pattern(10**7), self.connect(), self.connect()
        self.network.sockets[0].outgoing.allowance = 3 * 10**6
        sendings = session.sendResumable(bundle, KEY), session.sendResumable(b"queued", OTHER)
        self.network.run()
        session.withdraw(sendings)
        self.unthrottle()
        done = [self.failureResultOf(one, errors.TransferInterrupted).value for one in sendings]
        self.assertEqual([one.acknowledged for one in done], [len(self.far.partial[KEY]), 0])
        self.assertIsNone(session.ending)
        sending = spare.sendResumable(bundle, KEY)
        self.network.wait(1)
        self.assertConfirmed(sending)
        self.assertEqual(self.far.receptions[1].offset, done[0].acknowledged)
        self.assertTrue(self.far.bundles == [bundle])

    def test_urgentBundleOnlyPassesTheQueueWithoutResumption(self):
        near, _ = self.cla.connect(ADDRESS, {"resume": False}), self.network.run()
        session = self.successResultOf(near)
        self.far.receptionStarted = lambda *given: Recorder.receptionStarted(self.far, *given)
        session.sendResumable(bytes(10**6), KEY)
        session.sendResumable(b"next", OTHER)
        session.sendResumable(b"alarm", bytes(16), urgent=True)
        self.network.run()
        self.assertEqual([bundle[:5] for bundle in self.far.bundles], [bytes(5), b"alarm", b"next"])

    def test_tsharkFindsNoFault(self):
        self.failureResultOf(self.sendUntilCut(pattern(300_000), 100_000))
        conversation, write = [], Socket.writeSomeData

        def tapped(socket, data):
            taken = write(socket, data)
            conversation.append((socket.getPeer().port == PORT, bytes(data[:taken])))
            return taken

        self.patch(Socket, "writeSomeData", tapped)
        session = self.connect()
        rest = session.sendResumable(pattern(300_000), KEY)
        session.sendResumable(b"alarm", OTHER, urgent=True)
        self.network.run()
        session.sendResumable(b"alarm", OTHER)
        session.terminate()
        self.network.run()
        self.assertConfirmed(rest)
        fields, complaints = dissect(conversation)
        # It notes any item from the private range, and must find nothing else.
        unknown = {f"{kind} Extension type is unknown" for kind in ("Session", "Transfer")}
        self.assertEqual(set(complaints), unknown)
        # The lists, the first part, the alarm, the second part and the repeat.
        self.assertEqual(len(fields["tcpcl.v4.xferext.type"]), 2 + 4)
