"""An agent that remembers what happened, and ways to get at CLAs and results."""

from twisted.plugin import getPlugins

from tcpcl_tw import BundleAgent, SessionState
from tcpcl_tw.interfaces import ICLAPlugin

PLUGINS = {plugin.name: plugin for plugin in getPlugins(ICLAPlugin)}


class Recorder(BundleAgent):
    """Set `onBundle(session, bundle)` to refuse a bundle or to delay its last ack."""

    def __init__(self):
        self.bundles, self.prefixes, self.states, self.idleness = [], [], [], []
        self.sessions, self.established = [], []
        self.onBundle = lambda session, bundle: None

    def bundleReceived(self, session, bundle):
        outcome = self.onBundle(session, bundle)
        self.bundles.append(bundle)
        return outcome

    def partialBundleReceived(self, session, prefix):
        self.prefixes.append(prefix)

    def sessionStateChanged(self, session, state):
        self.states.append(state)
        if session not in self.sessions:
            self.sessions.append(session)
        if state is SessionState.ESTABLISHED:
            self.established.append(session)

    def sessionIdleChanged(self, session, idle):
        self.idleness.append(idle)


def startCLA(reactor, agent, settings, plugin="tcpcl"):
    cla = PLUGINS[plugin].buildCLA(reactor, agent, settings)
    cla.startService()
    return cla
