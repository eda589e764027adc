"""A caller and a listener that send to each other."""

from benchmarks.relay import Relay

from ..support.processes import ProcessCase

MiB = 2**20


class PairCase(ProcessCase):
    def listener(self, *flags, **how):
        peer = "near,expect=ipn:1.0,trust-unauthenticated"
        return self.daemon("far", "--node-id", "ipn:2.0", "--peer", peer, *flags, **how)

    def caller(self, relay, *flags, **how):
        redial = "--redial-min", "0.1", "--redial-max", "0.3"
        peer = f"far=127.0.0.1:{relay.port}"
        return self.daemon("near", "--node-id", "ipn:1.0", "--peer", peer, *redial, *flags, **how)

    def relay(self, listener, forth=lambda connection: []):
        """`forth` gives the faults on the way to the listener."""
        relay = Relay(lambda n, way: forth(n) if way == "forth" else [], listener.ports[0])
        self.addCleanup(relay.close)
        return relay
