"""Builds the agent that the `agent` setting names."""

from typing import Any

from ..errors import ConfigurationError
from ..spool.layout import Spool
from .interface import IDaemonAgent
from .plan import Plan
from .spool.agent import SpoolAgent


def buildAgent(reactor: Any, plan: Plan, spool: Spool) -> IDaemonAgent:
    """Raises `ConfigurationError`."""
    if plan.settings.agent.address:
        raise ConfigurationError(f"agent {plan.settings.agent.name} is not supported")
    return SpoolAgent(reactor, plan, spool)
