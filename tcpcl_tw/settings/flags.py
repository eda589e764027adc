"""Command-line flags, made from the table of settings."""

import argparse
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any, NoReturn

from ..errors import ConfigurationError
from .table import TABLE, Setting, unknown


class Parser(argparse.ArgumentParser):
    """Reports a mistake as one line, not under a page of usage."""

    def __init__(self, **arguments: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **arguments)
        self.add_argument("--version", action="version", version=f"tcpcl-tw {version('tcpcl-tw')}")

    def addSettings(self, settings: Iterable[Setting]) -> None:
        group = self.add_argument_group("settings")
        for setting in settings:
            default = f" Default: {setting.default}." if setting.default else ""
            how: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
            if setting.form:
                form = setting.form.removesuffix("...")
                how = {"action": "append" if setting.repeats else "store", "metavar": form}
            group.add_argument(
                f"--{setting.name}",
                dest=setting.name,
                default=argparse.SUPPRESS,
                help=setting.help + " Repeats." * setting.repeats + default,
                **how,
            )

    def parse_known_args(self, *arguments: Any, **keywords: Any) -> Any:
        parsed, strange = super().parse_known_args(*arguments, **keywords)
        for word in strange:
            if word.startswith("--"):
                raise unknown("option", word.partition("=")[0], self._option_string_actions)
        last = next(reversed(self._get_positional_actions()), None)
        if last and last.nargs == "+" and not any(w.startswith("-") and w != "-" for w in strange):
            # argparse stops filling a list of files at the first flag.
            getattr(parsed, last.dest).extend(self._get_value(last, word) for word in strange)
            strange = []
        return parsed, strange

    def error(self, message: str) -> NoReturn:
        raise ConfigurationError(f"{message} (see {self.prog} --help)")


def givenSettings(parsed: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(parsed).items() if name in TABLE}
