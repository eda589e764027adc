"""For the tests of agents, a CLA without sockets; for those of CLAs, a suite of the contract."""

from ._contract import CLAContract
from ._memory import MemoryPlugin

__all__ = ["CLAContract", "MemoryPlugin"]
