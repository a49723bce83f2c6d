"""Markdown tables and the numbers in them."""

import math


def number(value):
    """Three significant digits, and never an exponent for a large value."""
    if value is None or math.isnan(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def duration(seconds):
    return f"{number(seconds)} s" if seconds >= 0.1 else f"{number(1000 * seconds)} ms"


def table(title, header, rows):
    lines = [f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]]
    return "\n".join([f"## {title}", "", *lines, ""])
