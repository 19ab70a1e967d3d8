"""PARAID under rising load, through its gear shifts, and at its peak."""

from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path

from .lab import WORK, Lab, Run, Value, latency_ratio, saving
from .plot import Figure, Panel, Reported

WEB = "steady --writes=0.02 --kib=44 --gigabytes=0.255 --requests=95000"
# The paper gives cello99's share of writes. Its sizes are those that the RIMAC paper gives.
CELLO = "steady --writes=0.42 --kib=12 --gigabytes=1.023"
# The paper's 1.5 million requests at each rate would take too long.
CELLO_SECONDS = 600
RAMP_MINUTES = range(40)
# 100,000 transactions of two operations, on 20,000 files of PostMark's default sizes.
POSTMARK = "--name=postmark --rw=randrw --bsrange=512-10k --size=100m --io_size=1000m --iodepth=32 --norandommap"


def at_rates(lab: Lab, title: str, array: str, traces: Mapping[int, str], saved: Reported, slower: Reported) -> list[Panel]:
    """Energy and latency with the trace for each rate."""
    runs = {
        name: [lab.replay(f"{trace} --rate={rate}", array, name) for rate, trace in traces.items()]
        for name in ("always-on", "paraid", "auto")
    }
    bases, rates, axis = runs.pop("always-on"), list(traces), "requests a second"
    savings = {name: list(map(saving, each, bases)) for name, each in runs.items()}
    ratios = {name: list(map(latency_ratio, each, bases)) for name, each in runs.items()}
    return [
        Panel(title, "% energy under always-on", axis, rates, savings, saved),
        Panel(title, "mean latency, times always-on's", axis, rates, ratios, slower, log=True),
    ]


@cache
def standbys(run: Run, log: Path) -> list[tuple[float, float]]:
    """The start and the end of each stay of a disk in standby."""
    run.result()
    with log.open() as file:
        rows = (line.split(",") for line in file if line.endswith(",standby\n"))
        return [(float(start), float(end)) for start, end, *_ in rows]


def spinning(run: Run, log: Path, minute: int) -> float:
    """The disks that are not in standby in the middle of that minute."""
    return len(run.result()["disks"]) - sum(start <= 60 * (minute + 0.5) < end for start, end in standbys(run, log))


def ramp(lab: Lab) -> Panel:
    """The load climbs for 20 minutes, and falls for as long."""
    trace = f"{CELLO} --rate=20 --peak=1020 --requests={520 * 40 * 60}"
    series: dict[str, list[Value]] = {}
    for policy in ("paraid", "auto"):
        log = WORK / f"ramp-{policy}.csv"
        words = ["replay", "--sim", f"--policy={policy}", f"--disk-log={log}", "--array"]
        run = lab.command(words, "paraid5", ["group.gears=3,4,5"], trace)
        series[policy] = [partial(spinning, run, log, minute) for minute in RAMP_MINUTES]
    return Panel("From 20 to 1,020 a second and back", "disks spinning, of gears 3, 4, 5", "minute", RAMP_MINUTES, series)


def postmark(lab: Lab) -> Panel:
    """The time that a flat-out load takes, by the gear in which it finds the array."""

    def start(*settings: str) -> Run:
        return lab.command(["run", "--sim", *POSTMARK.split(), "--array"], "paraid5", ["cache=0", *settings])

    plain = start("policy=always-on", "group.gears=")

    def longer(run: Run) -> Value:
        return lambda: float(100 * run.result()["jobs"][0]["job_runtime"] / plain.result()["jobs"][0]["job_runtime"] - 100)

    # With no ration of power cycles, a policy stays in the top gear.
    top = "limits.spin_ups_per_day=0"
    series = {name: [longer(start(f"policy={name}", *more)) for more in ([top], [])] for name in ("paraid", "auto")}
    places = ("top gear", "any gear")
    reported: Reported = {places[0]: (0,), places[1]: (13,)}
    return Panel("Like PostMark, flat out", "% longer than RAID-5", "paraid starts in its lowest, if it may", places, series, reported, joined=False)


def figures(lab: Lab) -> list[Figure]:
    """The web server, cello99, the shifts and the peak."""
    # Each has the paper's three rates, and two lower ones.
    traces = dict.fromkeys((15, 30, 60, 121, 241), WEB)
    web = at_rates(lab, "Like the web server, RAID-0", "paraid0", traces, {60: (34,)}, {60: (2.42,), 241: (1.027,)})
    traces = {rate: f"{CELLO} --requests={rate * CELLO_SECONDS}" for rate in (68, 137, 274, 548, 1020)}
    cello = at_rates(lab, "Like cello99, RAID-5", "paraid5", traces, {274: (13,)}, {274: (1.26,)})
    return [Figure("paraid", "PARAID: rising load and peak", 3, [*web, ramp(lab), *cello, postmark(lab)])]
