"""What tcpcl-tw adds to Twisted: the `twistd tcpcl` service and three convergence layers."""

from twisted.application.service import ServiceMaker

from tcpcl_tw.cla.service import CLAPlugin
from tcpcl_tw.wire.mtcp import MTCP
from tcpcl_tw.wire.stcp import STCP

daemon = ServiceMaker(
    "TCPCL node", "tcpcl_tw.daemon.tap", "Carry DTN bundles between a spool and peers.", "tcpcl"
)
tcpcl = CLAPlugin("tcpcl")
mtcp = CLAPlugin("mtcp", MTCP())
stcp = CLAPlugin("stcp", STCP())
