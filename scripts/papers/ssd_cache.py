"""The SSD cache at three fixed rates."""

from .lab import Lab, quicker, saving
from .plot import Figure, Panel

RATES = (100, 200, 500)
# The paper gives no statistics of its traces. These are the RIMAC paper's, for the same two.
LOADS = {
    "Like cello99": ("--writes=0.427 --kib=12 --gigabytes=1.023", 100, -30),
    "Like the search engine": ("--writes=0.001 --kib=15 --gigabytes=67.4", 500, 17),
}
DESIGNS = {
    "ssd-cache, as measured": ("ssd-cache", ".design=measured"),
    "ssd-cache, with prefetch": ("ssd-cache",),
    "auto": ("auto",),
}


def figures(lab: Lab) -> list[Figure]:
    """The same requests at each rate, as in the paper."""
    panels = []
    for title, (load, rate_reported, gain) in LOADS.items():
        traces = [f"steady {load} --requests=100000 --rate={rate}" for rate in RATES]
        bases = [lab.replay(trace, "ssd-cache", "always-on") for trace in traces]
        runs = {name: [lab.replay(trace, "ssd-cache", *design) for trace in traces] for name, design in DESIGNS.items()}
        savings = {name: list(map(saving, each, bases)) for name, each in runs.items()}
        gains = {name: list(map(quicker, each, bases)) for name, each in runs.items()}
        axis = "requests a second"
        panels += [
            Panel(title, "% energy under always-on", axis, RATES, savings, {100: (14,), 200: (0, 10), 500: (0, 10)}),
            Panel(title, "% mean latency under always-on", axis, RATES, gains, {rate_reported: (gain,)}),
        ]
    return [Figure("ssd-cache", "SSD cache: 100, 200 and 500 requests a second", 2, panels)]
