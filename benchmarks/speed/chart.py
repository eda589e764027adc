"""Draws each ratio beside its target, as an SVG. The scale is logarithmic."""

from collections.abc import Iterable
from html import escape
from math import log2

from .targets import Case, Target

_LEFT, _TOP, _ROW, _DOUBLING, _WIDTH = 420, 46, 19, 52, 900
_TICKS = [1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8, 16]


def _x(ratio: float) -> int:
    return round(_LEFT + _DOUBLING * log2(min(max(ratio, _TICKS[0]), _TICKS[-1]) / _TICKS[0]))


def draw(comparisons: Iterable[tuple[Case, Target, list[float]]]) -> str:
    rows = list(comparisons)
    bottom = _TOP + _ROW * len(rows)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{bottom + 28}" '
        'font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="12" y="22" font-size="14">Further right is better. A black mark is the target, '
        "and an orange dot missed it. A line spans the rounds.</text>",
    ]
    for tick in _TICKS:
        label = f"{tick:g}" if tick >= 1 else f"1/{1 / tick:g}"
        parts.append(f'<path d="M{_x(tick)} {_TOP - 6}V{bottom}" stroke="#ddd"/>')
        parts.append(f'<text x="{_x(tick)}" y="{bottom + 16}" text-anchor="middle">{label}</text>')
    for number, (case, target, ratios) in enumerate(rows):
        y, ratio = _TOP + number * _ROW + 8, target.judged(ratios)
        colour = "#3b78b5" if ratio >= target.least else "#e08a2e"
        label, after = escape(f"{case.name}: {target.what}"), _x(max(*ratios, target.least)) + 9
        parts += [
            f'<text x="{_LEFT - 10}" y="{y + 4}" text-anchor="end">{label}</text>',
            f'<path d="M{_x(min(ratios))} {y}H{_x(max(ratios))}" stroke="{colour}"/>',
            f'<circle cx="{_x(ratio)}" cy="{y}" r="5" fill="{colour}"/>',
            f'<path d="M{_x(target.least)} {y - 7}v14" stroke="black" stroke-width="2"/>',
            f'<text x="{after}" y="{y + 4}">{ratio:.2f}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
