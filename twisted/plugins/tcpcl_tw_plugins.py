"""What tcpcl-tw adds to Twisted: the `twistd tcpcl` service and three convergence layers."""

from collections.abc import Mapping
from typing import Any

from twisted.application.service import ServiceMaker
from twisted.plugin import IPlugin
from zope.interface import implementer

from tcpcl_tw.daemon.process import takeOverProcess
from tcpcl_tw.interfaces import ICLA, IBundleAgent, ICLAPlugin


class _DaemonMaker(ServiceMaker):
    @property
    def options(self) -> Any:
        """twistd asks for these once it knows that it is to run us, and before it loads us."""
        takeOverProcess()
        return super().options


@implementer(IPlugin, ICLAPlugin)
class _LazyLayer:
    """twistd loads this module before `takeOverProcess` can run, so the slow imports wait."""

    def __init__(self, name: str) -> None:
        self.name = name

    def buildCLA(self, reactor: Any, agent: IBundleAgent, settings: Mapping[str, Any]) -> ICLA:
        from tcpcl_tw.cla.service import OUR_PLUGINS

        return OUR_PLUGINS[self.name].buildCLA(reactor, agent, settings)


daemon = _DaemonMaker(  # type: ignore[no-untyped-call]
    "TCPCL node", "tcpcl_tw.daemon.tap", "Carry DTN bundles between a spool and peers.", "tcpcl"
)
tcpcl, mtcp, stcp = map(_LazyLayer, ("tcpcl", "mtcp", "stcp"))
