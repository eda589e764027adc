"""The convergence layers on Twisted: factories for any endpoint, and the services behind them."""

from .factory import TCPCLClientFactory, TCPCLServerFactory
from .protocol import TCPCLProtocol

__all__ = ["TCPCLClientFactory", "TCPCLProtocol", "TCPCLServerFactory"]
