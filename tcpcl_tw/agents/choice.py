"""Builds the agent that the `agent` setting names."""

from typing import Any

from ..errors import ConfigurationError
from ..spool.layout import Spool
from .interface import IDaemonAgent
from .plan import Plan
from .spool.agent import SpoolAgent

_LIBRARIES_OF_EXTRAS = ("hpack", "hyperframe", "google", "websockets")


def buildAgent(reactor: Any, plan: Plan, spool: Spool) -> IDaemonAgent:
    """Raises `ConfigurationError`."""
    name = plan.settings.agent.name
    try:
        if name == "hardy":
            from .hardy.agent import HardyAgent

            return HardyAgent(reactor, plan, spool)
        if name == "dtn7":
            from .dtn7.agent import DTN7Agent

            return DTN7Agent(reactor, plan, spool)
    except ImportError as error:
        if str(error.name).partition(".")[0] not in _LIBRARIES_OF_EXTRAS:
            raise
        raise ConfigurationError(
            f"agent {name} needs an extra: in a clone, run pip install '.[{name}]'"
        ) from None
    return SpoolAgent(reactor, plan, spool)
