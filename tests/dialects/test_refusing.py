"""Every dialect turns bundles down without losing one, whether or not it has a message for that."""

from math import inf

from twisted.internet.defer import Deferred

from tcpcl_tw import Delivery, RefusalReason, SessionState
from tcpcl_tw.errors import (
    BundleTooLarge,
    Refusal,
    SessionAborted,
    TransferInterrupted,
    TransferRefused,
)

from .cases import REFUSING, PairCase, bundleOf, inBothRoles, streamTo

BUNDLE = bundleOf(600_000)
_OF_VERSION_3 = {RefusalReason.UNKNOWN, RefusalReason.NO_RESOURCES, RefusalReason.RETRANSMIT}
EXPRESSIBLE = {
    "v4": set(RefusalReason),
    "v4-draft13": _OF_VERSION_3 | {RefusalReason.EXTENSION_FAILURE},
    "v4-draft02": _OF_VERSION_3,
    "v3": _OF_VERSION_3,
}


def refusing(unwanted, reason):
    def onBundle(session, bundle):
        if bundle == unwanted:
            raise Refusal(reason)

    return onBundle


def refuseAtOnce(reason):
    def onStart(sink):
        if sink.reception.length != len(b"next"):
            sink.reception.refuse(reason)

    return onStart


@inBothRoles(PairCase, *REFUSING)
class Refusing:
    def assertSessionGoesOn(self):
        self.assertEqual(self.outcome(self.sender.send(b"next")), Delivery(4, True))

    def test_eachReasonArrivesOrBecomesUnknown(self):
        self.join()
        for reason in [r for r in RefusalReason if r is not RefusalReason.COMPLETED]:
            self.receiverAgent.onBundle = refusing(b"unwanted", reason)
            error = self.failure(self.sender.send(b"unwanted"), TransferRefused)
            known = reason in EXPRESSIBLE[self.dialect]
            self.assertIs(error.reason, reason if known else RefusalReason.UNKNOWN)
            self.assertSessionGoesOn()

    def test_completedCountsAsDelivered(self):
        self.join()
        streamTo(self.receiverAgent, refuseAtOnce(RefusalReason.COMPLETED))
        result = self.sender.send(BUNDLE)
        self.assertEqual(self.outcome(result), Delivery(len(BUNDLE), True, alreadyHeld=True))
        self.assertLess(len(self.there.history), len(BUNDLE) // 2)
        self.assertSessionGoesOn()

    def test_refusalInMidTransferStopsOnlyThatTransfer(self):
        self.join()
        sinks = streamTo(self.receiverAgent)
        result = self.halfSent(BUNDLE)
        behind = self.sender.send(b"behind")
        sinks[0].reception.refuse(RefusalReason.NO_RESOURCES)
        self.there.allowance = inf
        error = self.failure(result, TransferRefused)
        self.assertTrue(0 < error.acknowledged <= len(sinks[0].octets) < len(BUNDLE))
        self.assertIs(sinks[0].outcome.refusal, RefusalReason.NO_RESOURCES)
        self.assertEqual(sinks[0].outcome.received, len(sinks[0].octets))
        self.assertTrue(self.outcome(behind).confirmed)
        self.assertEqual(sinks[1].octets, b"behind")

    def test_refusalInAPipelineHitsTheRightBundle(self):
        self.join()
        self.receiverAgent.onBundle = refusing(b"two", RefusalReason.RETRANSMIT)
        one, two, six = (self.sender.send(bundle) for bundle in (b"one", b"two", b"six"))
        self.failure(two, TransferRefused)
        self.assertEqual([self.outcome(one), self.outcome(six)], [Delivery(3, True)] * 2)
        self.assertEqual(self.receiverAgent.bundles, [b"one", b"six"])

    def test_smallBundlesMayBeRefusedOneAfterAnother(self):
        self.join()
        self.receiverAgent.onBundle = refusing(b"held", RefusalReason.COMPLETED)
        results = [self.sender.send(b"held") for _ in range(3)]
        self.assertEqual([self.outcome(result).alreadyHeld for result in results], [True] * 3)
        self.assertSessionGoesOn()

    def test_refusalWaitsBehindTheAcksOfEarlierBundles(self):
        self.join()
        safe = Deferred()
        refuse = refusing(b"two", RefusalReason.NO_RESOURCES)
        self.receiverAgent.onBundle = lambda *what: refuse(*what) or safe
        one, two = self.sender.send(b"one"), self.sender.send(b"two")
        self.assertPending(two)
        safe.callback(None)
        self.assertTrue(self.outcome(one).confirmed)
        self.failure(two, TransferRefused)

    def test_agentMayRefuseLate(self):
        self.join()
        verdict = Deferred()
        self.receiverAgent.onBundle = lambda *_: verdict
        self.assertPending(result := self.sender.send(BUNDLE))
        verdict.errback(Refusal(RefusalReason.NO_RESOURCES))
        self.assertLess(self.failure(result, TransferRefused).acknowledged, len(BUNDLE))

    def test_agentsExceptionAsksForTheBundleAgain(self):
        self.join()
        self.receiverAgent.onBundle = lambda session, bundle: 1 / (bundle == b"next")
        error = self.failure(self.sender.send(b"crash"), TransferRefused)
        self.assertIs(error.reason, RefusalReason.RETRANSMIT)
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)
        self.assertSessionGoesOn()


@inBothRoles(PairCase, "v2", "v3")
class RefusingByClosing:
    def test_refusalEndsTheSessionAndTheSenderKeepsTheRest(self):
        self.join(receiver={"refusal": False})
        self.receiverAgent.onBundle = refusing(b"two", RefusalReason.NO_RESOURCES)
        one, two, six = (self.sender.send(bundle) for bundle in (b"one", b"two", b"six"))
        self.network.wait(6)
        self.assertTrue(self.outcome(one).confirmed)
        self.failure(two, TransferInterrupted)
        self.failure(six, TransferInterrupted)
        self.assertIn("No Resources", str(self.failure(self.receiver.whenEnded(), SessionAborted)))

    def test_laterAcksAreNotCreditedToABundleRefusedLate(self):
        self.join(receiver={"refusal": False})
        verdict = Deferred()
        self.receiverAgent.onBundle = lambda session, bundle: verdict if bundle == b"one" else None
        one, two = self.sender.send(b"one"), self.sender.send(b"two")
        self.network.run()
        verdict.errback(Refusal(RefusalReason.RETRANSMIT))
        self.network.wait(6)
        self.assertEqual(self.failure(one, TransferInterrupted).acknowledged, 0)
        self.failure(two, TransferInterrupted)

    def test_completedIsAcknowledgedUnread(self):
        self.join(receiver={"refusal": False})
        sinks = streamTo(self.receiverAgent, refuseAtOnce(RefusalReason.COMPLETED))
        self.assertEqual(self.outcome(self.sender.send(BUNDLE)), Delivery(len(BUNDLE), True))
        self.assertEqual(sinks[0].octets, b"")
        self.assertIs(self.receiver.state, SessionState.ESTABLISHED)

    def test_withoutAcksWhatFollowsARefusalIsStillTaken(self):
        self.join({"acks": "off"})
        self.receiverAgent.onBundle = refusing(b"two", RefusalReason.NO_RESOURCES)
        results = [self.sender.send(bundle) for bundle in (b"one", b"two", b"six")]
        self.assertFalse(any(self.outcome(result).confirmed for result in results))
        self.assertEqual(self.receiverAgent.bundles, [b"one", b"six"])
        self.failure(self.receiver.whenEnded(), SessionAborted)


@inBothRoles(PairCase, "v4", "v4-draft13", "v4-draft02")
class AnnouncedTransferMRU:
    def test_bundleOverThePeersLimitFailsBeforeAnyOctet(self):
        self.join(receiver={"transfer-mru": 1000})
        before = len(self.there.history)
        error = self.failure(self.sender.send(bytes(1001)), BundleTooLarge)
        self.assertEqual(error.limit, 1000)
        self.assertIn("Transfer MRU of 1000", str(error))
        self.assertEqual(len(self.there.history), before)
        self.assertTrue(self.outcome(self.sender.send(bytes(1000))).confirmed)

    def test_eachDirectionHasItsOwnLimits(self):
        self.join(receiver={"transfer-mru": 1000, "segment-mru": 7})
        self.assertEqual(
            (self.sender.parameters.transferMTU, self.sender.parameters.segmentMTU), (1000, 7)
        )
        self.assertTrue(self.outcome(self.receiver.send(BUNDLE)).confirmed)


@inBothRoles(PairCase, "v3", "v2")
class UnannouncedTransferMRU:
    def test_bundleOverOurLimitStaysWithTheSender(self):
        self.join(receiver={"transfer-mru": 1000})
        self.assertIsNone(self.sender.parameters.transferMTU)
        self.assertTrue(self.outcome(self.sender.send(bytes(1000))).confirmed)
        kind = TransferRefused if self.dialect == "v3" else TransferInterrupted
        self.failure(self.sender.send(bytes(1001)), kind)
        self.assertEqual(self.receiverAgent.bundles, [bytes(1000)])
        self.assertTrue(any("over transfer-mru (1000)" in line for line in self.log))
