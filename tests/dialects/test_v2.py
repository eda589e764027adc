"""Version 2 on literal octets."""

from tcpcl_tw import Delivery, SessionState
from tcpcl_tw.errors import (
    ProtocolViolation,
    SessionTerminated,
    TimedOut,
    TransferInterrupted,
    VersionMismatch,
)

from .cases import ScriptCase, inBothRoles, literal

OUR_HEADER = literal("64746e21 02 01 001e 00010000")
ACKS, FRAGMENTATION, INITIATOR_RECEIVES = 1, 2, 4


class V2Case(ScriptCase):
    def open(self, weSend, flags=ACKS, spacing=0, settings=None):
        """Whoever dials in order to receive says so, and gives an address."""
        address = ""
        if weSend and not self.weDial:
            flags, address = flags | INITIATOR_RECEIVES, "c0a80102 1388"
        elif self.weDial and not weSend:
            settings = {"receive": True, **(settings or {})}
        return self.establish(
            f"64746e21 02 {flags:02x} 000a {spacing:08x}", address, settings=settings
        )


@inBothRoles(V2Case, "v2")
class Opening:
    def test_headerGoesOutAtOnceAndTheCallerSends(self):
        self.connect()
        self.expect(OUR_HEADER)
        self.say("64746e21 02 01 000a 00000000")
        agreed = self.session.parameters
        self.assertEqual((agreed.keepalive, agreed.acks, agreed.refusal), (10, True, False))
        self.assertEqual((agreed.canSend, agreed.canReceive), (self.weDial, not self.weDial))

    def test_settingsGoOutBigEndian(self):
        self.connect(
            {
                "acks": "off",
                "reactive-fragmentation": True,
                "keepalive": 0x0102,
                "partial-acks": 0x03040506,
            }
        )
        self.expect("64746e21 02 02 0102 03040506")

    def test_callerThatReceivesGivesItsAddress(self):
        said = self.open(weSend=not self.weDial)
        if self.weDial:
            port = self.peer.transport.getPeer().port
            self.assertEqual(said, literal(f"64746e21 02 05 001e 00010000 7f000001 {port:04x}"))
        else:
            self.assertEqual(said, OUR_HEADER)
            self.assertEqual(self.session.peer.claimedAddress, ("192.168.1.2", 5000))
        self.assertEqual(self.session.parameters.canSend, not self.weDial)

    def test_magicOfTheDraftsTypoIsWrong(self):
        self.connect()
        self.say("64766e21 02 01 000a 00000000")
        self.expectClose(ProtocolViolation, OUR_HEADER)

    def test_laterVersionIsAMismatch(self):
        self.connect()
        self.say("64746e21 03 01 000f 07", b"ipn:2.0")
        self.expectClose(VersionMismatch, OUR_HEADER, "" if self.weDial else "04")


@inBothRoles(V2Case, "v2")
class Transfers:
    def test_bundleIsOneMessageAndAcksNameIt(self):
        self.open(weSend=True)
        seen = []
        first = self.session.send(b"a" * 300, progress=lambda done, _: seen.append(done))
        second = self.session.send(b"z")
        self.expect("01 00000000 822c", b"a" * 300, "01 00000001 01", b"z")
        self.say("02 00000000 8100", "02 00000001 01")
        self.assertEqual(self.outcome(second), Delivery(1, True))
        self.assertPending(first)
        self.say("02 00000000 822c")
        self.assertEqual((self.outcome(first), seen), (Delivery(300, True), [128, 300]))

    def test_wholeBundleIsAcknowledgedUnderTheSendersID(self):
        self.open(weSend=False)
        self.say("01 deadbeef 848001", bytes(2**16))
        self.expect()
        self.say(b"!")
        self.expect("02 deadbeef 848001")
        self.assertEqual(self.agent.bundles, [bytes(2**16) + b"!"])

    def test_partialAcksComeAtTheSmallerSpacing(self):
        self.open(weSend=False, spacing=4)
        self.say("01 00000007 0c", b"abc")
        self.expect()
        self.say(b"de")
        self.expect("02 00000007 05")
        self.say(b"fgh")
        self.expect()
        self.say(b"i")
        self.say(b"jkl")
        self.expect("02 00000007 09", "02 00000007 0c")

    def test_noAcksGoOutUnlessAgreed(self):
        self.open(weSend=False, flags=0, spacing=1)
        self.say("01 00000000 03", b"ab")
        self.say(b"c")
        self.expect()
        self.assertEqual(self.agent.bundles, [b"abc"])

    def test_bundleInTheWrongDirectionEndsTheSession(self):
        self.open(weSend=True)
        self.say("01 00000000 01 61")
        self.expectClose(ProtocolViolation, "04")
        self.assertEqual(self.agent.bundles, [])

    def test_unknownMessageEndsTheSession(self):
        self.open(weSend=False)
        self.say("05")
        self.expectClose(ProtocolViolation, "04")


@inBothRoles(V2Case, "v2")
class Ending:
    def test_keepaliveThenShutdownOnSilence(self):
        self.open(weSend=False)
        self.network.wait(19)
        self.expect("03 03 03")
        self.network.wait(1)
        self.assertTrue(self.peer.heard().endswith(b"\x04"))
        self.expectClose(TimedOut)

    def test_ourShutdownWaitsForItsAnswer(self):
        self.open(weSend=True)
        self.session.terminate()
        self.expect("04")
        self.assertFalse(self.peer.closed)
        self.say("04")
        self.expectClose(SessionTerminated)

    def test_shutdownIsAnsweredAfterTheLastAck(self):
        self.open(weSend=False)
        self.say("01 00000000 01 61", "04")
        self.expectClose(SessionTerminated, "02 00000000 01", "04")
        self.assertIs(self.session.state, SessionState.TERMINATED)

    def test_shutdownIsNotAnsweredInsideABundle(self):
        self.open(weSend=True)
        self.peer.transport.incoming.allowance = 0
        result = self.session.send(bytes(2**24))
        self.say("02 00000000 05", "04")
        self.assertEqual(self.failure(result, TransferInterrupted).acknowledged, 5)
        self.peer.transport.incoming.allowance = 2**25
        self.assertEqual(self.peer.heard().rstrip(b"\0"), literal("01 00000000 888080"))
        self.expectClose(SessionTerminated)
