"""`tcpcl completion`: a script by which a shell completes our commands and flags."""

import argparse
from typing import Any

from ..wire.catalogue import DIALECTS

_EXAMPLES = """\
examples:
  tcpcl completion bash > ~/.local/share/bash-completion/completions/tcpcl
  tcpcl completion zsh > ~/.zfunc/_tcpcl
  tcpcl completion fish > ~/.config/fish/completions/tcpcl.fish
"""


def addTo(commands: Any) -> None:
    parser = commands.add_parser(
        "completion",
        help="print a script for a shell's completion",
        description="Print a script by which a shell completes the commands and flags of tcpcl.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("shell", choices=("bash", "zsh", "fish"))
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    import shtab

    _describeValues(options.parser, shtab)
    print(shtab.complete(options.parser, options.shell))
    return 0


def _describeValues(parser: argparse.ArgumentParser, shtab: Any) -> None:
    """The placeholder that help shows for a value also says how to complete it."""
    paths = dict.fromkeys(("FILE", "PATH", "PAYLOAD", "CERT"), shtab.FILE)
    paths["DIR"] = shtab.DIRECTORY
    action: Any
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for command in action.choices.values():
                _describeValues(command, shtab)
        elif action.metavar in paths:
            action.complete = paths[action.metavar]
        elif "--dialect" in action.option_strings:
            action.choices = list(DIALECTS)
        elif "|" in (action.metavar or ""):
            action.choices = action.metavar.split("|")
