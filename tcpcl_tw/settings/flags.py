"""Command-line flags, made from the table of settings."""

import argparse
from collections.abc import Iterable
from typing import Any, NoReturn

from ..errors import ConfigurationError
from .table import HEADINGS, TABLE, Setting, unknown

_COMMON = "node-id expect cert key ca dialect spool agent on-arrival metrics".split()  # noqa: SIM905


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        # Reading the metadata is slow, so it waits until somebody asks.
        from importlib.metadata import version

        print(f"tcpcl-tw {version('tcpcl-tw')}")
        parser.exit()


class Parser(argparse.ArgumentParser):
    """Reports a mistake as one line, not under a page of usage."""

    def __init__(self, **arguments: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **arguments)
        self.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")

    def addSettings(self, settings: Iterable[Setting]) -> None:
        """Help shows the common ones first, and the rest in the groups of the reference."""
        wanted = {setting.name for setting in settings}
        common = group = self.add_argument_group("Common settings")
        for name, setting in TABLE.items():
            if name in HEADINGS:
                group = self.add_argument_group(HEADINGS[name])
            if name in wanted:
                _addSetting(common if name in _COMMON else group, setting)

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


def _addSetting(group: Any, setting: Setting) -> None:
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


def givenSettings(parsed: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(parsed).items() if name in TABLE}
