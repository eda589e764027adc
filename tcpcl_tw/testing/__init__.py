"""For the tests of agents, a CLA without sockets; for those of CLAs, a suite of the contract."""

from .contract import CLAContract
from .memory import MemoryPlugin

__all__ = ["CLAContract", "MemoryPlugin"]
