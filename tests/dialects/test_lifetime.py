"""Every dialect tells its states, stays alive, and ends in order or says what was cut off."""

from math import inf

from twisted.internet.defer import Deferred

from tcpcl_tw import Delivery, TerminationReason
from tcpcl_tw import SessionState as State
from tcpcl_tw.errors import (
    ConnectionBroken,
    SessionAborted,
    SessionTerminated,
    TimedOut,
    TransferFailed,
    TransferInterrupted,
)

from .cases import ALL, TWO_WAY, PairCase, bundleOf, inBothRoles, streamTo

BUNDLE = bundleOf(600_000)
LARGE = bundleOf(5 * 2**20)
OPENING = [State.CONTACT_NEGOTIATING, State.SESSION_NEGOTIATING, State.ESTABLISHED]


@inBothRoles(PairCase, *ALL)
class States:
    def test_agentsSeeEachStateInOrder(self):
        self.join()
        self.outcome(self.sender.terminate())
        ending = [State.ENDING, State.TERMINATED]
        self.assertEqual(self.agent.states, [State.CONNECTING, *OPENING, *ending])
        self.assertEqual(self.farAgent.states, [*OPENING, *ending])

    def test_sessionDescribesItself(self):
        self.join()
        self.assertEqual((self.sender.active, self.receiver.active), (self.weDial, not self.weDial))
        self.assertEqual({self.sender.dialect, self.receiver.dialect}, {self.dialect})
        theirs = "ipn:2.0" if self.weDial else "ipn:1.0"
        self.assertEqual(self.sender.peer.claimedNodeID, None if self.dialect == "v2" else theirs)
        self.assertIsNone(self.sender.peer.authenticatedNodeID)
        self.assertEqual(self.sender.peer.address, self.socket.getPeer())

    def test_idleChangesAroundTransfers(self):
        self.join()
        self.halfSent(BUNDLE)
        self.assertEqual((self.sender.idle, self.receiver.idle), (False, False))
        self.assertEqual((self.agent.idleness, self.farAgent.idleness), ([False], [False]))
        self.there.allowance = inf
        self.network.run()
        self.assertEqual(self.agent.idleness, [False, True])
        self.assertEqual(self.farAgent.idleness, [False, True])

    def test_transfersHaveEndedBeforeTheLastStateIsTold(self):
        self.join()
        sinks, seen = streamTo(self.receiverAgent), {}
        result = self.halfSent(BUNDLE)
        self.senderAgent.sessionStateChanged = lambda _, s: seen.update(send=(s, result.called))
        self.receiverAgent.sessionStateChanged = lambda _, s: seen.update(
            sink=(s, sinks[0].outcome is not None)
        )
        self.socket.cut()
        self.failure(result, TransferInterrupted)
        self.assertEqual(seen, {"send": (State.FAILED, True), "sink": (State.FAILED, True)})


@inBothRoles(PairCase, *ALL)
class Liveness:
    def test_shorterKeepaliveHoldsAQuietSessionOpen(self):
        self.join(sender={"keepalive": 10}, receiver={"keepalive": 600})
        self.assertEqual(self.sender.parameters.keepalive, 10)
        self.assertEqual(self.receiver.parameters.keepalive, 10)
        self.network.wait(1000)
        self.assertTrue(self.outcome(self.sender.send(b"still here")).confirmed)

    def test_keepaliveOfZeroOnOneSideTurnsItOff(self):
        self.join(receiver={"keepalive": 0})
        before = len(self.there.history), len(self.back.history)
        self.network.wait(10_000)
        self.assertEqual((len(self.there.history), len(self.back.history)), before)
        self.assertIs(self.sender.state, State.ESTABLISHED)

    def test_twoIntervalsOfSilenceEndTheSession(self):
        self.join({"keepalive": 10})
        self.outcome(self.sender.send(b"the last sign of life"))
        self.there.allowance = 0
        self.network.wait(19.9)
        self.assertIsNone(self.receiver.ending)
        self.network.wait(0.2)
        self.assertIsInstance(self.receiver.ending, TimedOut)

    def test_dataIsASignOfLife(self):
        self.join({"keepalive": 2})
        self.there.allowance = 0
        result = self.sender.send(bundleOf(1000))
        for _ in range(120):
            self.there.allowance += 10
            self.network.wait(1)
        self.assertTrue(self.outcome(result).confirmed)

    def test_ourOwnPauseIsNotThePeersSilence(self):
        self.join({"keepalive": 2})
        sinks = streamTo(self.receiverAgent, lambda sink: sink.reception.pauseProducing())
        result = self.sender.send(LARGE)
        self.network.wait(100)
        sinks[0].reception.resumeProducing()
        self.assertTrue(self.outcome(result).confirmed)

    def test_idleTimeoutCountsFromTheLastTransfer(self):
        self.join(receiver={"idle-timeout": 100})
        self.network.wait(90)
        self.outcome(self.sender.send(b"in time"))
        self.network.wait(99)
        self.assertIsNone(self.receiver.ending)
        self.network.wait(2)
        ending = self.failure(self.sender.whenEnded(), SessionTerminated)
        said = TerminationReason.UNKNOWN if self.dialect == "v2" else TerminationReason.IDLE_TIMEOUT
        self.assertEqual((ending.reason, self.receiver.state), (said, State.TERMINATED))

    def test_idleTimeoutSparesARunningTransfer(self):
        self.join({"idle-timeout": 5})
        result = self.halfSent(BUNDLE)
        self.network.wait(30)
        self.there.allowance = inf
        self.assertTrue(self.outcome(result).confirmed)
        self.assertIsNone(self.sender.ending)


@inBothRoles(PairCase, *ALL)
class Ending:
    def assertEndedInOrder(self):
        self.network.run()
        self.assertEqual((self.sender.state, self.receiver.state), (State.TERMINATED,) * 2)
        self.assertEqual(self.network.sockets, [])
        self.assertEqual(self.network.getDelayedCalls(), [])

    def test_sendersGoodbyeLetsItsRunningTransferFinish(self):
        self.join()
        running = self.halfSent(LARGE[: 2**22] * 4)
        self.assertPending(self.sender.terminate())
        self.there.allowance = inf
        self.assertTrue(self.outcome(running).confirmed)
        self.assertEndedInOrder()
        self.assertEqual((self.sender.ending.byPeer, self.receiver.ending.byPeer), (False, True))

    def test_receiversGoodbyeLetsTheRunningTransferFinish(self):
        self.join()
        running = self.halfSent(BUNDLE)
        self.assertPending(self.receiver.terminate())
        self.there.allowance = inf
        self.assertTrue(self.outcome(running).confirmed)
        self.assertEqual(self.receiverAgent.bundles, [BUNDLE])
        self.assertEndedInOrder()

    def test_nothingStartsOnceTheSessionIsEnding(self):
        self.join()
        self.there.allowance = 0
        self.sender.send(LARGE)
        queued, ready = self.sender.send(b"queued"), self.sender.terminate()
        for result in (queued, self.sender.send(b"late")):
            self.assertEqual(self.failure(result, TransferInterrupted).acknowledged, 0)
        self.failure(self.sender.whenReady(), SessionTerminated)
        self.there.allowance = inf
        self.assertIs(self.outcome(ready), self.outcome(self.sender.terminate()))
        self.assertTrue(self.receiverAgent.bundles == [LARGE])

    def test_goodbyeWaitsForABundleThatTheAgentIsMakingSafe(self):
        self.join()
        safe = Deferred()
        self.receiverAgent.onBundle = lambda *_: safe
        self.assertPending(result := self.sender.send(b"bundle"))
        self.receiver.terminate()
        self.network.wait(20)
        safe.callback(None)
        self.assertTrue(self.outcome(result).confirmed)
        self.assertEndedInOrder()

    def test_agentMayEndTheSessionFromItsCallback(self):
        self.join()
        self.receiverAgent.onBundle = lambda session, bundle: session.terminate() and None
        self.assertTrue(self.outcome(self.sender.send(b"the last")).confirmed)
        self.assertEndedInOrder()

    def test_bundleThatCrossesTheGoodbyeStaysWithItsSender(self):
        self.join()
        self.there.allowance = 0
        result = self.sender.send(b"crossing")
        self.receiver.terminate()
        self.network.run()
        self.there.allowance = inf
        self.network.wait(6)
        self.failure(result, TransferFailed)
        self.assertEqual(self.receiverAgent.bundles, [])
        self.assertEndedInOrder()

    def test_receiversGoodbyeEndsAFullPipelineInOrder(self):
        self.join()
        self.there.allowance = 0
        results = [self.sender.send(bundleOf(1000, seed)) for seed in range(8)]
        self.there.allowance = 1500
        self.network.run()
        self.receiver.terminate()
        self.there.allowance = inf
        self.network.wait(6)
        self.assertEqual(
            [self.outcome(result) for result in results[:2]], [Delivery(1000, True)] * 2
        )
        for result in results[2:]:
            self.failure(result, TransferFailed)
        self.assertEndedInOrder()

    def test_goodbyesMayCross(self):
        self.join()
        self.sender.terminate()
        self.receiver.terminate()
        self.assertEndedInOrder()

    def test_transferThatDoesNotFinishIsCutAtTheDeadline(self):
        self.join({"end-timeout": 7})
        running = self.halfSent(BUNDLE)
        ended = self.sender.terminate()
        self.network.wait(6.9)
        self.assertPending(running)
        self.network.wait(2)
        self.failure(running, TransferInterrupted)
        self.assertIn("end-timeout", str(self.failure(ended, TimedOut)))
        self.assertIs(self.sender.state, State.FAILED)

    def test_abortFailsTheRunningTransferAtOnce(self):
        self.join()
        running = self.halfSent(LARGE)
        self.sender.abort()
        self.assertIsInstance(self.failure(running, TransferInterrupted).ending, SessionAborted)
        self.network.wait(100)
        self.assertEqual((self.sender.state, self.receiverAgent.bundles), (State.FAILED, []))


@inBothRoles(PairCase, *TWO_WAY)
class EndingBothWays:
    def test_transfersFinishInBothDirections(self):
        self.join()
        self.there.allowance = self.back.allowance = 5000
        results = [self.sender.send(BUNDLE), self.receiver.send(LARGE)]
        self.network.run()
        ended = self.sender.terminate()
        self.there.allowance = self.back.allowance = inf
        self.assertEqual([self.outcome(result).confirmed for result in results], [True, True])
        self.failure(ended, SessionTerminated)

    def test_reasonAndDelayReachThePeerWhereTheyCan(self):
        self.join()
        self.sender.terminate(TerminationReason.BUSY, reconnectDelay=90)
        ending = self.outcome(self.receiver.whenEnded())
        delay = 90 if self.dialect in ("v3", "v4-draft02") else None
        self.assertEqual((ending.reason, ending.reconnectDelay), (TerminationReason.BUSY, delay))


@inBothRoles(PairCase, *ALL)
class Fragmentation:
    def test_brokenTransferLeavesBothSidesWhatFragmentingNeeds(self):
        self.join()
        result = self.halfSent(BUNDLE)
        self.socket.cut()
        error = self.failure(result, TransferInterrupted)
        (prefix,) = self.receiverAgent.prefixes
        self.assertIsInstance(error.ending, ConnectionBroken)
        self.assertTrue(0 < error.acknowledged <= len(prefix) < len(BUNDLE))
        self.assertTrue(BUNDLE.startswith(prefix))
        self.assertEqual(self.receiverAgent.bundles, [])

    def assertNegotiated(self, expected):
        for session in (self.sender, self.receiver):
            self.assertIs(session.parameters.reactiveFragmentation, expected)

    def test_agreedWhereBothAskAndTheDialectHasTheFlag(self):
        self.join({"reactive-fragmentation": True})
        self.assertNegotiated(self.dialect in ("v3", "v2"))

    def test_notAgreedWhereOnlyOneAsks(self):
        self.join(sender={"reactive-fragmentation": True})
        self.assertNegotiated(False)
