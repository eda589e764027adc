"""Our two ends, with default settings. They use only what release 1.0.0 has too."""

import os
from collections import Counter
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.task import deferLater, react
from twisted.plugin import getPlugins
from twisted.python.failure import Failure

from tcpcl_tw import BundleAgent, Delivery
from tcpcl_tw.errors import CLAError, TransferInterrupted
from tcpcl_tw.interfaces import ICLA, ICLAPlugin, ICLASession

from .meter import Run, announce


class _Counter(BundleAgent):
    def __init__(self, size: int) -> None:
        self._size = size
        self.counts: Counter[ICLASession] = Counter()
        self.first: Deferred[None] = Deferred()

    def bundleReceived(self, session: ICLASession, bundle: bytes) -> None:
        if len(bundle) == self._size:
            self.counts[session] += 1
        if not self.first.called:
            self.first.callback(None)


class _Echo(_Counter):
    def bundleReceived(self, session: ICLASession, bundle: bytes) -> None:
        super().bundleReceived(session, bundle)
        session.send(bundle).addErrback(lambda failure: failure.trap(TransferInterrupted))


def _build(reactor: Any, agent: BundleAgent, run: Run, number: int) -> ICLA:
    settings = {"node-id": f"ipn:{number}.0", **run.settings}
    if folder := run.certificates:
        stem = f"{folder}/{number}"
        settings |= {"cert": f"{stem}.crt", "key": f"{stem}.key", "ca": f"{folder}/ca.crt"}
    plugin = next(plugin for plugin in getPlugins(ICLAPlugin) if plugin.name == "tcpcl")
    cla = plugin.buildCLA(reactor, agent, settings)
    cla.startService()
    return cla


def receive(run: Run) -> None:
    async def main(reactor: Any) -> None:
        agent = (_Echo if run.echoes else _Counter)(run.size)
        port = await _build(reactor, agent, run, 2).listen("127.0.0.1:0")
        announce(port.getHost().port)
        await agent.first
        await deferLater(reactor, run.warmUp)
        agent.counts.clear()
        began = reactor.seconds()
        announce("began")
        await deferLater(reactor, run.seconds)
        total, took = agent.counts.total(), reactor.seconds() - began
        if not total:
            raise TimeoutError("no bundle came in the time that was measured")
        least = min(agent.counts.values()) if len(agent.counts) == run.sessions else 0
        announce({"rate": total / took, "leastShare": least * run.sessions / total})

    react(main)


def send(run: Run) -> None:
    bundle = os.urandom(run.size)

    def check(result: Delivery | Failure) -> None:
        if isinstance(result, Failure):
            result.trap(TransferInterrupted)
        elif not result.confirmed:
            raise AssertionError("a bundle was not acknowledged")

    async def keepSending(session: ICLASession) -> None:
        with suppress(CLAError):
            if run.echoes:
                await session.send(bundle)
                await session.whenEnded()
            while run.oneAtATime:
                await session.send(bundle)
            while True:
                await session.whenReady()
                while session.wantsMore:
                    session.send(bundle).addBoth(check)

    async def main(reactor: Any) -> None:
        cla = _build(reactor, _Echo(run.size), run, 1)
        sessions = [await cla.connect(f"127.0.0.1:{run.port}") for _ in range(run.sessions)]
        await gatherResults([Deferred.fromCoroutine(keepSending(one)) for one in sessions])

    react(main)
