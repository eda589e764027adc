"""Draft 02 of version 4 on literal octets."""

from tcpcl_tw import Delivery, ExtensionItem, RefusalReason, SessionState, TerminationReason
from tcpcl_tw.errors import (
    NegotiationFailed,
    ProtocolViolation,
    SessionTerminated,
    TransferInterrupted,
    TransferRefused,
    VersionMismatch,
)

from .cases import ScriptCase, inBothRoles, literal, streamTo

OUR_HEADER = literal("64746e21 04 00 001e 0000000001000000 0000000400000000 0007", b"ipn:1.0")
THEIR_HEADER = literal("64746e21 04 00 000f 0000000000000003 0000000000100000 0008", b"dtn://b/")
KNOWN = {"session-extensions": {0x8001: lambda session, item: True}}


class Draft02Case(ScriptCase):
    theirOpening = THEIR_HEADER


@inBothRoles(Draft02Case, "v4-draft02")
class Opening:
    def test_headerHoldsTheTermsAndGoesOutAtOnce(self):
        self.connect()
        self.expect(OUR_HEADER)
        self.say(THEIR_HEADER, "04")
        agreed = self.session.parameters
        self.assertEqual((agreed.keepalive, agreed.segmentMTU, agreed.transferMTU), (15, 3, 2**20))
        self.assertEqual(self.session.peer.claimedNodeID, "dtn://b/")
        self.assertIs(self.session.state, SessionState.ESTABLISHED)

    def test_ourItemsHaveLongLengthsAndAKeepaliveEndsThem(self):
        items = [ExtensionItem(0x8001, b"hi", True), ExtensionItem(2)]
        self.assertEqual(
            self.establish(settings={"session-items": items}),
            literal(OUR_HEADER, "01 8001 00000002 6869", "00 0002 00000000", "04"),
        )

    def test_noKeepaliveEndsOurItemsIfKeepalivesAreOff(self):
        said = self.establish(settings={"keepalive": 0})
        self.assertEqual(said, OUR_HEADER.replace(b"\x00\x1e", b"\x00\x00"))

    def test_itemsAreAwaitedBriefly(self):
        self.connect(KNOWN)
        self.say(THEIR_HEADER)
        self.network.wait(0.29)
        self.say("01 8001 00000002 6869", "00 7abc 00000001 05")
        self.assertIs(self.session.state, SessionState.SESSION_NEGOTIATING)
        self.network.wait(0.02)
        self.assertIs(self.session.state, SessionState.ESTABLISHED)
        self.assertEqual(self.session.peer.items, (ExtensionItem(0x8001, b"hi", True),))

    def test_firstMessageEndsTheItems(self):
        self.connect(KNOWN)
        self.say(THEIR_HEADER, "00 8001 00000000", "06 0000000000000000 0000000000000001")
        self.say("01 03 0000000000000000 0000000000000001 61")
        self.assertEqual(self.session.peer.items, (ExtensionItem(0x8001),))
        self.assertEqual(self.agent.bundles, [b"a"])

    def test_unknownCriticalItemIsContactFailureHoweverLate(self):
        self.establish()
        self.say("01 7abc 00000000")
        self.expectClose(NegotiationFailed, "05 02 03")

    def test_mruOfZeroIsContactFailure(self):
        self.connect()
        self.say("64746e21 04 00 0000 0000000000000000 0000000000000000 0000")
        self.expectClose(NegotiationFailed, OUR_HEADER, "05 02 03")

    def test_blankHeaderOfAPeerThatWantsTLSIsExplained(self):
        self.connect()
        self.say("64746e21 04 01 0000 0000000000000000 0000000000000000 0000")
        self.assertIn("TLS", str(self.expectClose(NegotiationFailed, OUR_HEADER, "05 02 03")))

    def test_laterVersionIsAMismatch(self):
        self.connect()
        self.say("64746e21 05 00")
        self.expectClose(VersionMismatch, OUR_HEADER, "" if self.weDial else "05 02 01")


@inBothRoles(Draft02Case, "v4-draft02")
class Transfers:
    def test_xferInitPrecedesEachTransfer(self):
        self.establish()
        first, second = self.session.send(b"abcd"), self.session.send(b"z")
        self.expect(
            "06 0000000000000000 0000000000000004",
            *("01 02 0000000000000000 0000000000000003", b"abc"),
            *("01 01 0000000000000000 0000000000000001", b"d"),
            "06 0000000000000001 0000000000000001",
            *("01 03 0000000000000001 0000000000000001", b"z"),
        )
        self.say("02 02 0000000000000000 0000000000000003")
        self.assertPending(first)
        self.say("02 01 0000000000000000 0000000000000004 02 03 0000000000000001 0000000000000001")
        self.assertEqual(self.outcome(first), Delivery(4, True))
        self.assertEqual(self.outcome(second), Delivery(1, True))

    def test_segmentsAreAcknowledged(self):
        self.establish()
        self.say(
            "06 0000000000000000 0000000000000003",
            *("01 02 0000000000000000 0000000000000002", b"ab"),
            *("01 01 0000000000000000 0000000000000001", b"c"),
        )
        self.expect(
            "02 02 0000000000000000 0000000000000002", "02 01 0000000000000000 0000000000000003"
        )
        self.assertEqual(self.agent.bundles, [b"abc"])

    def test_transferThatBeliesItsXferInitIsRefused(self):
        self.establish()
        self.say("06 0000000000000000 0000000000000002 01 03 0000000000000000 0000000000000001 61")
        self.expect("03 00 0000000000000000")
        self.assertEqual(self.agent.bundles, [])

    def test_misplacedXferInitIsRejected(self):
        self.establish()
        self.say("06 0000000000000000 0000000000000009", "06 0000000000000001 0000000000000002")
        self.expect("07 03 06")
        self.say("01 02 0000000000000001 0000000000000001 61")
        self.peer.heard()
        self.say("06 0000000000000002 0000000000000009 01 01 0000000000000001 0000000000000001 62")
        self.expect("07 03 06", "02 01 0000000000000001 0000000000000002")

    def test_refusalCodesAreThoseOfVersion3(self):
        self.establish()
        results = [self.session.send(b"a") for _ in range(5)]
        self.network.run()
        self.say(*(f"03 {code:02x} {code:016x}" for code in range(5)))
        self.assertTrue(self.outcome(results.pop(1)).alreadyHeld)
        self.assertEqual(
            [self.failure(result, TransferRefused).reason.value for result in results],
            ["Unknown", "No Resources", "Retransmit", "Unknown"],
        )

    def test_eachRefusalReasonHasItsCode(self):
        self.establish()
        sinks = streamTo(self.agent)
        for n, (reason, code) in enumerate(zip(RefusalReason, (0, 1, 2, 3, 0, 0, 0), strict=True)):
            self.say(f"06 {n:016x} 0000000000000001 01 03 {n:016x} 0000000000000001")
            sinks[-1].reception.refuse(reason)
            self.say(b"a")
            self.expect(f"03 {code:02x} {n:016x}")

    def test_unknownMessageTypeIsRejectedAndClosed(self):
        self.establish()
        self.say("08")
        self.expectClose(ProtocolViolation, "07 01 08")

    def test_rejectionIsLoggedAndNeverAnswered(self):
        self.establish()
        self.say("07 03 04")
        self.expect()
        self.assertIn("rejected a message of type 4, for reason 3", self.log[-1])


@inBothRoles(Draft02Case, "v4-draft02")
class Ending:
    def assertGoodbye(self, octets, *reason, **delay):
        self.establish()
        self.session.terminate(*reason, **delay)
        self.expect(octets)
        self.say("05 00")
        self.expectClose(SessionTerminated)

    def test_plainShutdownHasNoFields(self):
        self.assertGoodbye("05 00")

    def test_reasonAndDelayFollowTheirFlags(self):
        self.assertGoodbye("05 03 00 012c", TerminationReason.IDLE_TIMEOUT, reconnectDelay=300)

    def test_longDelayIsCappedAndDoesNotWrapToNever(self):
        self.assertGoodbye("05 01 ffff", reconnectDelay=2**16)

    def test_resourceExhaustionIsSentAsBusy(self):
        self.assertGoodbye("05 02 02", TerminationReason.RESOURCE_EXHAUSTION)

    def test_peersReasonAndDelayAreReported(self):
        self.establish()
        self.say("05 03 04 012c")
        ending = self.expectClose(SessionTerminated, "05 02 04")
        self.assertEqual((ending.reason.value, ending.reconnectDelay), ("TLS Failure", 300))

    def test_shutdownFailsTheRunningTransfer(self):
        self.establish()
        result = self.session.send(b"abcd")
        self.say("02 02 0000000000000000 0000000000000003", "05 00")
        self.assertEqual(self.failure(result, TransferInterrupted).acknowledged, 3)
