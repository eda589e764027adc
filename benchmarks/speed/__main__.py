"""Runs each case's sides in turn, several times, and prints a table of the medians."""

import argparse
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from statistics import median

from tcpcl_tw.cli.main import main as tcpcl

from . import chart
from .cases import Case, cases


def _show(rates: list[float], size: int) -> str:
    middle = median(rates)
    spread = f"±{(max(rates) - min(rates)) / 2 / middle:.0%}"
    if size > 1000:
        return f"{middle * size * 8 / 1e9:.1f} Gbit/s {spread}"
    return f"{float(f'{middle:.3g}'):,.0f}/s {spread}"


def _runCase(case: Case, runs: int) -> tuple[str, float, float] | None:
    results: dict[str, list[dict[str, float]]] = {side: [] for side in case.sides}
    for _ in range(runs):
        for side, measure in case.sides.items():
            results[side].append(measure())
    rates = {side: [result["rate"] for result in found] for side, found in results.items()}
    shown = {side: _show(found, case.size) for side, found in rates.items()}
    notes = [f"{side} {shown[side]}" for side in list(shown)[1:]]
    other = min(
        (s for s in case.against if s in rates), key=lambda s: median(rates[s]), default=None
    )
    if (share := min(result.get("leastShare", 1) for result in results["ours"])) < 1:
        notes.append(f"the slowest session had {share:.2f} of an equal share")
    if other is None:
        print(f"| {case.name} | {shown['ours']} | | | {case.target} | {'; '.join(notes)} |")
        return None
    notes.remove(against := f"{other} {shown[other]}")
    ratio = median(rates["ours"]) / median(rates[other])
    verdict = f"{case.target}" + ("" if ratio >= case.target else ", **missed**")
    cells = [case.name, shown["ours"], against, f"{ratio:.2f}", verdict, "; ".join(notes)]
    print(f"| {' | '.join(cells)} |", flush=True)
    return f"{case.name} ÷ {other}", ratio, case.target


def _ticks() -> tuple[int, int]:
    """The processor time that a virtual machine's host has kept from it, and all there has been."""
    fields = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return fields[-1], sum(fields)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run the cases whose names hold one of these")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--chart", type=Path, help="write an SVG here")
    options = parser.parse_args()
    before = _ticks()
    with tempfile.TemporaryDirectory() as certificates:
        with chdir(certificates), redirect_stdout(sys.stderr):
            tcpcl(["cert", "ca"])
            for number in "12":
                tcpcl(["cert", "node", f"ipn:{number}.0", "--out", number])
        print("| Case | Ours | Against | Ratio | Target | Also |\n|---|---|---|---|---|---|")
        rows = [
            _runCase(case, options.runs)
            for case in cases(options.seconds, certificates)
            if not options.only or any(word in case.name for word in options.only)
        ]
    stolen, total = (now - then for now, then in zip(_ticks(), before, strict=True))
    print(f"\nThe host took {stolen / total:.0%} of the processor time.")
    if options.chart:
        options.chart.write_text(chart.draw([row for row in rows if row]))


main()
