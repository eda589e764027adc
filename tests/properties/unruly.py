"""An agent that does at random all that the contract allows, and notes each breach of it."""

from io import BytesIO

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from tcpcl_tw import RefusalReason, SessionState, TerminationReason
from tcpcl_tw.errors import Refusal

OVER = (SessionState.TERMINATED, SessionState.FAILED)
SIZES = (1, 1, 20, 120, 2000, 2048, 5000, 20000, 70000, 300000)

CALLS = {
    "send": 12,
    "sendFile": 4,
    "sendFailingFile": 1,
    "cancel": 2,
    "awaitReady": 1,
    "pause": 3,
    "resume": 4,
    "refuse": 3,
    "finishLate": 5,
    "failLate": 2,
    "terminate": 1,
    "abort": 0.4,
    "stop": 0.4,
}
"""What it can do at any time, and how often."""
HABITS = ("delayFinish", "raiseRefusal", "raiseError")
"""What it can do only when called."""
CALLBACKS = ("state", "idle", "started", "write", "finish", "abort", "progress", "result", "ready")


class AgentBug(Exception):
    pass


class FailingFile(BytesIO):
    """Gives short reads, and an error for its second half."""

    def read(self, size=-1):
        half = len(self.getbuffer()) // 2
        if size and self.tell() >= half:
            raise OSError("the disk failed")
        return super().read(min(size, half // 2 + 1))


class Sent:
    def __init__(self, bundle):
        self.bundle, self.progress = bundle, 0
        self.deferred = self.outcome = None
        self.cancelled = False


class Sink:
    def __init__(self, agent, reception):
        self.agent, self.reception = agent, reception
        self.octets = bytearray()
        self.fate = None
        """None while it is open; then "aborted", or "finishing" until "safe" or "failed"."""
        self.refusals = set()

    def write(self, chunk):
        self.agent.expect(self.fate is None, f"write to a sink that is {self.fate}")
        self.octets += chunk
        self.agent.expect(self.reception.received == len(self.octets), "`received` is wrong")
        self.agent.react("write", self)

    def finish(self):
        agent = self.agent
        agent.expect(self.fate is None, f"finish of a sink that is {self.fate}")
        self.fate = "failed"
        agent.react("finish", self)
        if agent.feelsLike("delayFinish", 0.6):
            self.fate = "finishing"
            agent.finishing.append((self, Deferred()))
            return agent.finishing[-1][1]
        self.fate = "safe"
        return None

    def abort(self, error):
        self.agent.expect(self.fate is None, f"abort of a sink that is {self.fate}")
        self.agent.expect(error.received == len(self.octets), "abort has the wrong count")
        self.fate = "aborted"
        self.agent.react("abort")


class Unruly:
    """`habits` are the names of what it may do, and of the callbacks that it may do it from."""

    def __init__(self, name, random, habits, diary):
        self.name, self.random, self.habits, self.diary = name, random, set(habits), diary
        self.cla = self.session = self.other = None
        self.sent, self.sinks, self.finishing, self.readiness = [], [], [], []
        self.states, self.idleness, self.breaches, self.did = [], [], [], set()
        self._depth = 0

    def expect(self, truth, breach):
        """An `assert` would be caught by the session, as any exception of an agent is."""
        if not truth:
            self.breaches.append(f"{self.name}: {breach}")
            self.note(f"BREACH: {breach}")

    def note(self, line):
        self.diary.append(f"{'  ' * self._depth}{self.name} {line}")

    def feelsLike(self, habit, chance):
        if habit in self.habits and self.random.random() < chance:
            self.note(habit)
            self.did.add(habit)
            return True
        return False

    def act(self):
        calls = [call for call in CALLS if call in self.habits]
        if calls and self.session:
            (call,) = self.random.choices(calls, [CALLS[call] for call in calls])
            self.note(call)
            self.did.add(call)
            self._depth += 1
            try:
                getattr(self, call)()
            except Exception:
                self.expect(False, f"{call} raised {Failure().getTraceback()}")
            self._depth -= 1

    def react(self, callback, sink=None, mayRaise=True):
        if callback != "state":
            late = self.states[-1] in OVER and callback not in ("result", "ready")
            self.expect(not late, f"{callback} was called after the last state")
        if callback in self.habits and self._depth < 4:
            while self.random.random() < 0.3:
                self.note(f"in {callback}:")
                self.act()
        if sink and self.feelsLike("raiseRefusal", 0.1):
            raise Refusal(self._reasonAgainst(sink))
        if mayRaise and self.feelsLike("raiseError", 0.05):
            raise AgentBug

    def calmDown(self):
        self.habits.clear()
        for sink in self.sinks:
            sink.reception.resumeProducing()
        while self.finishing:
            self.finishLate()

    # What the session calls

    def sessionStateChanged(self, session, state):
        self.note(f"is {state.value}" + (f": {session.ending}" if session.ending else ""))
        self.session = session
        self.states.append(state)
        if state in OVER:
            self.expect(all(s.outcome or not s.deferred for s in self.sent), "a send is open")
            self.expect(all(sink.fate for sink in self.sinks), "a sink is open at the end")
        if SessionState.ESTABLISHED in self.states:
            self.react("state")

    def sessionIdleChanged(self, session, idle):
        self.expect(idle != (self.idleness or [True])[-1], "idleness did not change")
        self.expect(not idle or all(sink.fate for sink in self.sinks), "idle while receiving")
        self.idleness.append(idle)
        self.react("idle")

    def receptionStarted(self, session, reception):
        self.note(f"receives {reception.length}")
        self.expect(all(sink.fate for sink in self.sinks), "two receptions at a time")
        sink = Sink(self, reception)
        # It is not the session's to end until it has been returned.
        sink.fate = "unborn"
        self.sinks.append(sink)
        self.react("started", sink)
        sink.fate = None
        return sink

    # What it calls

    def send(self, wrap=bytes):
        if len(self.sent) > 100:
            return
        # Both the length and the first octet tell which bundle it is.
        length = self.random.choice(SIZES)
        while any(len(sent.bundle) == length for sent in self.sent):
            length += 1
        sent = Sent(bytes([len(self.sent)]) + self.random.randbytes(length - 1))
        self.sent.append(sent)
        self.note(f"sends {length}")
        sent.deferred = self.session.send(
            wrap(sent.bundle), progress=lambda *counts: self._progress(sent, *counts)
        )
        sent.deferred.addBoth(self._result, sent)

    def sendFile(self):
        self.send(BytesIO)

    def sendFailingFile(self):
        self.send(FailingFile)

    def cancel(self):
        if running := [sent for sent in self.sent if sent.deferred and not sent.outcome]:
            sent = self.random.choice(running)
            sent.cancelled = True
            sent.deferred.cancel()

    def awaitReady(self):
        self.readiness.append(self.session.whenReady())
        self.readiness[-1].addBoth(lambda _: self.react("ready", mayRaise=False))

    def pause(self):
        if self.sinks:
            self._someSink().reception.pauseProducing()

    def resume(self):
        if self.sinks:
            self._someSink().reception.resumeProducing()

    def refuse(self):
        if self.sinks:
            sink = self._someSink()
            sink.reception.refuse(self._reasonAgainst(sink))

    def finishLate(self):
        if self.finishing:
            sink, waiting = self.finishing.pop(self.random.randrange(len(self.finishing)))
            sink.fate = "safe"
            waiting.callback(None)

    def failLate(self):
        if self.finishing:
            sink, waiting = self.finishing.pop(self.random.randrange(len(self.finishing)))
            sink.fate = "failed"
            refusing = self.random.random() < 0.7
            waiting.errback(Refusal(self._reasonAgainst(sink)) if refusing else AgentBug())

    def terminate(self):
        self.session.terminate(self.random.choice(list(TerminationReason)))

    def abort(self):
        self.session.abort()

    def stop(self):
        self.cla.stopService()

    # The rest

    def sinkOf(self, bundle):
        for sink in self.sinks:
            if sink.reception.length == len(bundle) or sink.octets[:1] == bundle[:1]:
                return sink
        return None

    def _someSink(self):
        return self.sinks[-1] if self.random.random() < 0.8 else self.random.choice(self.sinks)

    def _reasonAgainst(self, sink):
        reason = self.random.choice(list(RefusalReason))
        self.note(f"refuses {sink.reception.length}: {reason.value}")
        sink.refusals.add(reason)
        return reason

    def _progress(self, sent, done, length):
        self.expect(sent.progress <= done <= length == len(sent.bundle), "progress is wrong")
        self.expect(sent.cancelled or not sent.outcome, "progress came after the result")
        sent.progress = done
        self.react("progress")

    def _result(self, outcome, sent):
        sent.outcome = outcome.value if isinstance(outcome, Failure) else outcome
        self.note(f"sent {len(sent.bundle)}: {sent.outcome!r}")
        if getattr(sent.outcome, "confirmed", False):
            self.expect(self.other.holds(sent.bundle), f"{len(sent.bundle)} is falsely confirmed")
        self.react("result", mayRaise=False)

    def holds(self, bundle):
        """Whether it has made this bundle safe, or has said that it had it before."""
        if sink := self.sinkOf(bundle):
            return sink.fate == "safe" or RefusalReason.COMPLETED in sink.refusals
        return any(
            RefusalReason.COMPLETED in sink.refusals
            for sink in self.sinks
            if sink.reception.length is None and not sink.octets
        )
