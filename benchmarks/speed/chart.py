"""Draws each case's ratio beside its target, as an SVG."""

from html import escape

_LEFT, _TOP, _ROW, _UNIT, _WIDTH = 290, 46, 22, 80, 800
_LONGEST = 5.5


def draw(rows: list[tuple[str, float, float]]) -> str:
    """Each row is a label, a ratio and its target."""
    bottom = _TOP + _ROW * len(rows)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{bottom + 28}" '
        'font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="12" y="22" font-size="14">Our rate as a multiple of the other side\'s. '
        "A black mark is the target; an orange bar missed it.</text>",
    ]
    for tick in range(int(_LONGEST) + 1):
        x = _LEFT + tick * _UNIT
        parts.append(f'<path d="M{x} {_TOP - 6}V{bottom}" stroke="#ddd"/>')
        parts.append(f'<text x="{x}" y="{bottom + 16}" text-anchor="middle">{tick}</text>')
    for number, (label, ratio, target) in enumerate(rows):
        y, length = _TOP + number * _ROW, min(ratio, _LONGEST) * _UNIT
        colour = "#3b78b5" if ratio >= target else "#e08a2e"
        after = _LEFT + max(length, target * _UNIT) + 6
        parts += [
            f'<text x="{_LEFT - 8}" y="{y + 12}" text-anchor="end">{escape(label)}</text>',
            f'<rect x="{_LEFT}" y="{y}" width="{length:.0f}" height="15" fill="{colour}"/>',
            f'<path d="M{_LEFT + target * _UNIT:.0f} {y - 2}v19" stroke="black" stroke-width="2"/>',
            f'<text x="{after:.0f}" y="{y + 12}">{ratio:.2f}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
