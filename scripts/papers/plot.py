"""Figures made of small panels, as text and as SVG."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

from .lab import Value

WIDTH, HEIGHT = 330, 250
LEFT, RIGHT, TOP, BOTTOM = 52, 14, 42, 44
# These can be told apart without colour vision. The first is kept for `auto`.
COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
PAPER = "the paper"

# The value or the range that a paper reports at a place.
Reported = Mapping[Any, Sequence[float]]


@dataclass
class Panel:
    """Some series over the same places."""

    title: str
    unit: str
    axis: str
    places: Sequence[object]
    series: Mapping[str, Sequence[Value]]
    paper: Reported = field(default_factory=dict)
    # Whether the places are steps of one quantity, so that lines join them.
    joined: bool = True
    # Whether values that lie far apart get a logarithmic axis.
    log: bool = False


def label(x: float, y: float, text: object, anchor: str = "middle", style: str = "") -> str:
    """A line of text."""
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {style}>{escape(str(text))}</text>'


def dot(x: float, y: float, colour: str) -> str:
    """One of our figures."""
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{colour}"/>'


def mark(x: float, low: float, high: float) -> str:
    """A paper's figure or range."""
    path = f"M{x - 9:.1f} {low:.1f}h18M{x:.1f} {low:.1f}V{high:.1f}M{x - 9:.1f} {high:.1f}h18"
    return f'<path d="{path}" stroke="black" stroke-width="2"/>'


def ticks(values: Sequence[float], log: bool) -> list[float]:
    """Round numbers that span the values, or for a logarithmic axis their powers of ten."""
    low, high = (min(values), max(values)) if log else (min(0, *values), max(0, *values))
    rough = max((high - low) / 5, 1 if log else 1e-3)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(digit * power for digit in (1, 2, 5, 10) if digit * power >= rough)
    first = math.floor(low / step)
    return [count * step for count in range(first, max(math.ceil(high / step), first + 1) + 1)]


def draw(panel: Panel, colours: Mapping[str, str]) -> Iterator[str]:
    """The elements of one panel."""
    every = [value() for values in panel.series.values() for value in values]
    log = panel.log and max(every) > 10 * min(every)

    def scaled(value: float) -> float:
        return math.log10(max(value, 1e-3)) if log else value

    series = {name: [scaled(value()) for value in values] for name, values in panel.series.items()}
    paper = {place: [scaled(value) for value in values] for place, values in panel.paper.items()}
    levels = ticks([value for values in [*series.values(), *paper.values()] for value in values], log)
    pitch = (WIDTH - LEFT - RIGHT) / len(panel.places)

    def y_of(value: float) -> float:
        return HEIGHT - BOTTOM - (HEIGHT - TOP - BOTTOM) * (value - levels[0]) / (levels[-1] - levels[0])

    yield label(LEFT, 16, panel.title, "start", 'font-weight="bold"')
    yield label(LEFT, 31, panel.unit, "start", 'fill="#555"')
    yield label((LEFT + WIDTH - RIGHT) / 2, HEIGHT - 12, panel.axis, style='fill="#555"')
    for level in levels:
        shade = "#888" if level == 0 and not log else "#e2e2e2"
        yield f'<path d="M{LEFT} {y_of(level):.1f}H{WIDTH - RIGHT}" stroke="{shade}"/>'
        yield label(LEFT - 5, y_of(level) + 4, f"{10**level if log else level:g}", "end")
    for index, place in enumerate(panel.places):
        x = LEFT + pitch * (index + 0.5)
        if index % math.ceil(len(panel.places) / 8) == 0:
            yield label(x, HEIGHT - BOTTOM + 15, place)
        if place in paper:
            yield mark(x, y_of(min(paper[place])), y_of(max(paper[place])))
    for number, (name, values) in enumerate(series.items()):
        # Series stand a little apart, so that equal ones all show.
        aside = (number - (len(series) - 1) / 2) * min(pitch / 10, 2 if panel.joined else 7)
        points = [(LEFT + pitch * (index + 0.5) + aside, y_of(value)) for index, value in enumerate(values)]
        if panel.joined:
            path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
            yield f'<polyline points="{path}" fill="none" stroke="{colours[name]}" stroke-width="1.5"/>'
        if len(points) <= 12:
            yield from (dot(x, y, colours[name]) for x, y in points)


@dataclass
class Figure:
    """Panels in rows, under one legend."""

    name: str
    title: str
    columns: int
    panels: Sequence[Panel]

    def text(self) -> str:
        """Every value."""
        lines = [f"# {self.title} (simulated)"]
        for panel in self.panels:
            lines += ["", f"{panel.title}: {panel.unit}", f"{panel.axis:32}" + "".join(f"{p!s:>14}" for p in panel.places)]
            for name, values in panel.series.items():
                lines.append(f"{name:32}" + "".join(f"{value():14.2f}" for value in values))
            if panel.paper:
                reported = (" to ".join(f"{value:g}" for value in panel.paper.get(p, ())) for p in panel.places)
                lines.append(f"{PAPER:32}" + "".join(f"{text:>14}" for text in reported))
        return "\n".join(lines) + "\n"

    def svg(self) -> str:
        """A picture that stands alone."""
        names = dict.fromkeys(name for panel in self.panels for name in panel.series if name != "auto")
        colours = dict(zip(["auto", *names], COLOURS[: len(names) + 1], strict=True))
        width = self.columns * WIDTH
        parts = [label(12, 22, f"{self.title} (simulated)", "start", 'font-size="15" font-weight="bold"')]
        x, y = 22, 44
        for name in [*names, "auto", *([PAPER] if any(panel.paper for panel in self.panels) else [])]:
            if x + 7 * len(name) > width:
                x, y = 22, y + 18
            parts.append(mark(x, y - 4, y - 4) if name == PAPER else dot(x, y - 4, colours[name]))
            parts.append(label(x + 13, y, name, "start"))
            x += 7 * len(name) + 36
        for index, panel in enumerate(self.panels):
            row, column = divmod(index, self.columns)
            parts += [f'<g transform="translate({column * WIDTH} {y + 14 + row * HEIGHT})">', *draw(panel, colours), "</g>"]
        height = y + 14 + HEIGHT * math.ceil(len(self.panels) / self.columns)
        frame = f'viewBox="0 0 {width} {height}" width="{width}"'
        return "\n".join([
            f'<svg xmlns="http://www.w3.org/2000/svg" {frame} font-family="sans-serif" font-size="11">',
            f'<title>{escape(self.title)}</title><rect width="100%" height="100%" fill="white"/>',
            *parts,
            "</svg>\n",
        ])
