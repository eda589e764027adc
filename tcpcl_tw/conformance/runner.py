"""Runs the cases one after another, and makes sure after each that the node is still there."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import Deferred, TimeoutError
from twisted.internet.task import deferLater

from ..common.text import printable
from ..errors import CLAError
from ..nodeid import sameNode
from .calls import Calls
from .case import Case
from .cases import CASES, FOUNDATIONS, LAST_CALL, MAY_SHUT_US_OUT
from .dialects import Dialect
from .findings import Broken, Level, NoConnection, Report, Result, Skip, Verdict
from .node import Node
from .options import Options

_LONGEST_CASE, _WAITS_IN_A_CASE, _CALLS_IN_A_CASE = 90, 20, 8
"""Seconds, and the waits on top of them. Only a node that never stops talking gets that far."""
_RESTART, _STALL = 2, 9
"""How long a node may take no call, or serve none, in multiples of our patience."""
_BY_GRAVITY = (Verdict.SKIP, Verdict.PASS, Verdict.NOTE, Verdict.WARN, Verdict.FAIL)


@dataclass
class _Outage:
    sign: str = ""
    tookNoCall: bool = False
    isOver: bool = False


class Unreachable(CLAError):
    """There was no session with the node, so nothing has been tested."""


def chosen(dialect: Dialect, nodeCalls: bool, options: Options) -> list[Case]:
    return [
        case
        for case in CASES
        if dialect in case.levels and case.role.includes(nodeCalls)
        if case in FOUNDATIONS or case.isChosen(dialect, options.only, options.skip)
    ]


async def examine(
    clock: Any,
    calls: Calls,
    address: str,
    dialects: Sequence[Dialect],
    options: Options,
    onResult: Callable[[Result], None] = lambda _: None,
) -> Report:
    """In the first of the dialects that the node speaks. Raises `Unreachable`."""
    problems = []
    for dialect in dialects:
        run = _Run(Node(clock, calls, dialect, options), onResult)
        try:
            await run.all(chosen(dialect, calls.nodeCalls, options))
        except Skip as problem:
            problems.append(f"no session in {dialect.name}: {problem}")
            continue
        except NoConnection as problem:
            problems.append(str(problem))
            break
        return Report(
            address,
            dialect.name,
            dialect.specification,
            calls.nodeCalls,
            options.strict,
            run.node.nodeID and printable(run.node.nodeID),
            run.results,
            run.stoppedBy,
        )
    raise Unreachable(f"{address}: {'; '.join(problems)}")


class _Run:
    def __init__(self, node: Node, onResult: Callable[[Result], None]) -> None:
        self.node, self._onResult = node, onResult
        self.results: list[Result] = []
        self.stoppedBy: str | None = None
        self._whyNoMore: str | None = None
        waitsForCalls = _CALLS_IN_A_CASE * node.calls.patience * node.calls.nodeCalls
        self._longest = _LONGEST_CASE + _WAITS_IN_A_CASE * node.options.patience + waitsForCalls

    async def all(self, cases: Sequence[Case]) -> None:
        """Raises `Skip` or `NoConnection` if the first, which opens a session, cannot be run."""
        node = self.node
        try:
            for case in cases:
                result = await self._run(case)
                if not self.results:
                    self._checkFirst(result)
                if node.conversations and not self._whyNoMore and case is not LAST_CALL:
                    await self._checkOn(case, result)
                self.results.append(result)
                self._onResult(result)
        finally:
            if node.silentCaller:
                node.silentCaller.abort()

    def _checkFirst(self, result: Result) -> None:
        node, expected = self.node, self.node.options.expect
        if result.verdict is Verdict.SKIP:
            raise (Skip if node.conversations else NoConnection)(result.came)
        if result.verdict is not Verdict.PASS:
            self._whyNoMore = "no session could be opened"
        elif expected and not sameNode(node.nodeID, expected):
            name = printable(node.nodeID or "nameless")
            raise NoConnection(f"the node is {name}, not {expected}")

    async def _run(self, case: Case) -> Result:
        node, began = self.node, self.node.clock.seconds()
        level = case.levels[node.dialect]
        result = Result(case.name(node.dialect), level, case.required, Verdict.SKIP)
        node.conversations, node.shown, node.observed = [], [], ("", "")
        try:
            if self._whyNoMore:
                raise Skip(self._whyNoMore)
            await Deferred.fromCoroutine(case.script(node)).addTimeout(self._longest, node.clock)
        except TimeoutError:
            result.came = f"the node kept the case going for {self._longest:g} s"
        except Broken as broken:
            result.verdict = self._verdictOn(level)
            result.expected, result.came = broken.expected, broken.came
        except Skip as reason:
            result.came = str(reason)
        except NoConnection as reason:
            result.came = str(reason)
            if self.results and not node.conversations:
                await self._checkOnLast()
        else:
            result.verdict = Verdict.PASS
            result.expected, result.came = node.observed
        await node.leave()
        result.trace, result.seconds = self._trace(began), node.clock.seconds() - began
        return result

    def _verdictOn(self, broken: Level) -> Verdict:
        if broken is Level.ADVICE:
            return Verdict.NOTE
        return Verdict.FAIL if broken is Level.MUST or self.node.options.strict else Verdict.WARN

    def _trace(self, began: float) -> tuple[str, ...]:
        connections = [*self.node.shown, *(talk.line for talk in self.node.conversations)]
        lines = [
            (time, f"#{number} {text}")
            for number, connection in enumerate(connections, 1)
            for time, text in connection.trace()
        ]
        lines.sort(key=lambda line: line[0])
        start = min(began, lines[0][0]) if lines else began
        return tuple(f"{time - start:7.3f} {text}" for time, text in lines)

    async def _checkOnLast(self) -> None:
        """The node went away before this case had touched it, so an earlier one is to blame."""
        case, result = self._lastToCall
        before = result.verdict
        await self._checkOn(case, result)
        self.node.conversations = []
        if result.verdict is not before:
            self._onResult(result)

    async def _checkOn(self, case: Case, result: Result) -> None:
        self._lastToCall = case, result
        outage = await self._outage()
        mayShutUsOut = case in MAY_SHUT_US_OUT and not self.node.calls.nodeCalls
        if not outage or (outage.isOver and mayShutUsOut):
            return
        if outage.isOver and not outage.tookNoCall:
            verdict, what = Verdict.NOTE, "stalled for a time"
        elif outage.isOver:
            verdict, what = Verdict.FAIL, "was gone, and then came back"
        elif mayShutUsOut and not outage.tookNoCall:
            verdict, what = Verdict.WARN, "has hung, or shuts us out for a time as it may"
        elif self.node.calls.nodeCalls:
            verdict, what = Verdict.FAIL, "has crashed, hung or given up calling"
        else:
            verdict, what = Verdict.FAIL, "has crashed or hung"
        graver = _BY_GRAVITY.index(verdict) > _BY_GRAVITY.index(result.verdict)
        if graver or verdict is Verdict.FAIL:
            result.verdict, result.expected = verdict, "the node to go on serving after this case"
            result.came = f"a node that {what}: {outage.sign}"
            if self.node.silentCaller:
                result.came += " (the silent caller of an earlier case was connected too)"
        if not outage.isOver:
            self.stoppedBy = result.name
            self._whyNoMore = f"the node was gone after {result.name}"

    async def _outage(self) -> _Outage | None:
        """Try the node until it works, or for as long as we give it."""
        node, began = self.node, self.node.clock.seconds()
        patience, quiet = node.options.patience, node.options.quiet
        outage, spent = _Outage(), 0.0
        while not outage.isOver and spent < (_RESTART if outage.tookNoCall else _STALL) * patience:
            # The first pause lets a node that is on its way down get there.
            await deferLater(node.clock, quiet if outage.sign else quiet / 10)
            node.conversations = []
            try:
                # A node that is held up by a connection would be held up again by one we gave up.
                took = await self._tryNode(max((_STALL - 1) * patience - spent, patience))
            except NoConnection as problem:
                outage.sign, outage.tookNoCall = str(problem), True
            except Broken as broken:
                outage.sign = f"in a new session we {broken}"
            else:
                outage.isOver = True
                if took > 2 * patience:
                    outage.sign = f"a new session took {took:.0f} s"
            await node.leave()
            spent = node.clock.seconds() - began
        # A node may turn one session away, for example while it still holds the last one.
        isBrief = outage.isOver and spent < patience and not outage.tookNoCall
        return None if not outage.sign or isBrief else outage

    async def _tryNode(self, patience: float) -> float:
        """Returns the seconds that it took. A bundle that moves also ends a caller's back-off."""
        talk = await self.node.connect()
        talk.patience, began = patience, self.node.clock.seconds()
        with suppress(Skip):
            await talk.open()
            if self.node.bundleVersion:
                await self.node.goesOn(talk)
        return float(self.node.clock.seconds() - began)
