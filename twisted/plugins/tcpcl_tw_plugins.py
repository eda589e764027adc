"""What tcpcl-tw adds to Twisted: the `twistd tcpcl` service and three convergence layers."""

from typing import Any

from twisted.application.service import ServiceMaker

from tcpcl_tw.cla.service import OUR_PLUGINS
from tcpcl_tw.daemon.process import takeOverProcess


class _DaemonMaker(ServiceMaker):
    @property
    def options(self) -> Any:
        """twistd asks for these once it knows that it is to run us, and before it loads us."""
        takeOverProcess()
        return super().options


daemon = _DaemonMaker(  # type: ignore[no-untyped-call]
    "TCPCL node", "tcpcl_tw.daemon.tap", "Carry DTN bundles between a spool and peers.", "tcpcl"
)
tcpcl, mtcp, stcp = (OUR_PLUGINS[name] for name in ("tcpcl", "mtcp", "stcp"))
