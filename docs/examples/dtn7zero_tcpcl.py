"""A convergence layer for dtn7zero, made from the "tcpcl" plugin. See docs/dtn7zero.md.

dtn7zero polls its layers from one loop and expects them to block. So the reactor runs in a thread
of its own, and the two meet only in a queue and in `blockingCallFromThread`.
"""

from queue import Empty, Full, Queue
from threading import Thread

from dtn7zero.convergence_layer_adapters import PushBasedCLA
from py_dtn7 import Bundle
from twisted.internet import reactor
from twisted.internet.threads import blockingCallFromThread
from twisted.plugin import getPlugins

from tcpcl_tw import BundleAgent, RefusalReason
from tcpcl_tw.errors import Refusal, TransferFailed
from tcpcl_tw.interfaces import ICLAPlugin


class TCPCLAdapter(PushBasedCLA, BundleAgent):
    """Listens at `address`, and dials each node that has a "tcpcl" port among its layers."""

    def __init__(self, address, settings):
        self._arrivals = Queue(maxsize=100)
        self._peers = {}
        if not reactor.running:
            Thread(target=reactor.run, args=[False], daemon=True).start()
        blockingCallFromThread(reactor, self._start, address, settings)

    # dtn7zero calls these two.

    def poll(self):
        try:
            return self._arrivals.get_nowait()
        except Empty:
            return None, None

    def send_to(self, node, serialized_bundle):
        """Return true once the peer has the bundle. Otherwise dtn7zero keeps it and tries again."""
        if "tcpcl" not in node.clas:
            return False
        address = f"{node.address}:{node.clas['tcpcl']}"
        return blockingCallFromThread(reactor, self._send, address, serialized_bundle)

    # The rest runs in the reactor's thread.

    def _start(self, address, settings):
        plugin = next(plugin for plugin in getPlugins(ICLAPlugin) if plugin.name == "tcpcl")
        self._cla = plugin.buildCLA(reactor, self, settings)
        self._cla.startService()
        return self._cla.listen(address)

    async def _send(self, address, bundle):
        if address not in self._peers:
            self._peers[address] = self._cla.addPeer(address, {"acks": "required"})
        sessions = self._peers[address].sessions
        if not sessions:
            return False
        try:
            await sessions[0].send(bundle)
        except TransferFailed:
            return False
        return True

    def bundleReceived(self, session, bundle):
        try:
            parsed = Bundle.from_cbor(bundle)
        except Exception as error:
            raise Refusal(RefusalReason.NOT_ACCEPTABLE, "dtn7zero cannot parse it") from error
        # The ack does not wait for `poll`: two nodes that send to each other would wait for ever.
        try:
            self._arrivals.put_nowait((parsed, session.peer.address.host))
        except Full:
            raise Refusal(RefusalReason.NO_RESOURCES, "dtn7zero is not keeping up") from None
