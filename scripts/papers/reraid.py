"""RERAID against GRAID, ERAID and RAID-10, with logs that fill several times."""

from .lab import (
    NO_WEAR_LIMIT,
    Lab,
    Run,
    Value,
    counter,
    latency,
    quicker,
    saving,
    time_share,
)
from .plot import Figure, Panel

# The paper's Table 3: the share of writes, requests a second and their mean size. The last is its all-write case.
LOADS = {
    "Web": (0.70, 50.32, 14.99),
    "User": (0.59, 83.87, 22.66),
    "Mds": (0.88, 18.41, 9.19),
    "Rsrch": (0.91, 21.17, 8.93),
    "writes": (1.0, 21.17, 8.93),
}
DESTAGE_SHARES = {"Web": (6.36,), "User": (4.65,), "Mds": (3.57,), "Rsrch": (2.19,)}
# A run's time grows with its log. The paper's least is 1 GB, and it finds that the size changes little.
LOG_MIB, USUAL_MIB = (128, 256, 512, 1024), 256
REPAIR_DAYS = (1, 2, 4, 7, 10)
# Each policy's array.
ARRAYS = {"reraid": "reraid", "graid": "graid", "eraid": "reraid", "auto": "reraid", "always-on": "reraid"}


def replay(lab: Lab, load: str, policy: str, log_mib: int, *more: str) -> Run:
    """Write three times what the log holds."""
    writes, rate, kib = LOADS[load]
    requests = int(3 * log_mib * 1024 / kib / writes)
    trace = f"steady --writes={writes} --rate={rate} --kib={kib} --gigabytes=100 --requests={requests}"
    return lab.replay(trace, ARRAYS[policy], policy, f"log.size={log_mib}MiB", *NO_WEAR_LIMIT, *more)


def mttdl(lab: Lab, policy: str, days: int) -> Value:
    """In years, at the paper's rate of failure."""
    words = ["create", "--dry-run", "--mttf=100000h", f"--mttr={24 * days}h", f"--policy={policy}"]
    run = lab.command(words, ARRAYS[policy], [])
    return lambda: float(run.result()["mttdl_hours"] / 8766)


def figures(lab: Lab) -> list[Figure]:
    """Each load, then reliability, then the log's size."""
    loads = list(LOADS)
    runs = {policy: [replay(lab, load, policy, USUAL_MIB) for load in loads] for policy in ARRAYS}
    savings = {name: list(map(saving, each, runs["always-on"])) for name, each in runs.items() if name != "always-on"}
    latencies = {name: list(map(latency, each)) for name, each in runs.items()}
    rivals = {name: runs[name] for name in ("reraid", "auto")}
    graid_savings = {name: list(map(saving, each, runs["graid"])) for name, each in rivals.items()}
    graid_gains = {name: list(map(quicker, each, runs["graid"])) for name, each in rivals.items()}
    shares = {name: [time_share(run, "destage_ms") for run in runs[name]] for name in ("reraid", "graid", "eraid")}
    sized = {
        "reraid": [replay(lab, "Web", "reraid", size) for size in LOG_MIB],
        "reraid, no MCFD": [replay(lab, "Web", "reraid", size, ".mcfd=false") for size in LOG_MIB],
    }
    sized_shares = {name: [time_share(run, "destage_ms") for run in each] for name, each in sized.items()}
    destages = {name: [counter(run, "destages_when_full") for run in each] for name, each in sized.items()}
    sized["auto"] = [replay(lab, "Web", "auto", size) for size in LOG_MIB]
    bases = [replay(lab, "Web", "always-on", size) for size in LOG_MIB]
    sized_savings = {name: list(map(saving, each, bases)) for name, each in sized.items()}
    sized_latencies = {name: list(map(latency, each)) for name, each in sized.items()}
    years = {policy: [mttdl(lab, policy, days) for days in REPAIR_DAYS] for policy in ARRAYS}
    four, web, axis = f"With a log of {USUAL_MIB} MiB", "Like Web, by the log's size", "log, MiB"
    panels = [
        Panel(four, "% energy under RAID-10", "like", loads, savings, dict.fromkeys(loads[:4], (44.4,)), joined=False),
        Panel(four, "% energy under GRAID", "like", loads, graid_savings, dict.fromkeys(loads[:4], (16.7,)), joined=False),
        Panel(four, "% of the time in destage", "like", loads, shares, DESTAGE_SHARES, joined=False),
        Panel(four, "mean latency, ms", "like", loads, latencies, joined=False, log=True),
        Panel(four, "% mean latency under GRAID", "like", loads, graid_gains, {"writes": (69.1,)}, joined=False),
        Panel("Mean time to data loss", "years, modelled", "days to repair", REPAIR_DAYS, years, log=True),
        Panel(web, "% energy under RAID-10", axis, LOG_MIB, sized_savings),
        Panel(web, "mean latency, ms", axis, LOG_MIB, sized_latencies),
        Panel(web, "% of the time in destage", axis, LOG_MIB, sized_shares, {1024: DESTAGE_SHARES["Web"]}),
        Panel(web, "destages", axis, LOG_MIB, destages),
    ]
    return [Figure("reraid", "RERAID: destage, log size and reliability; always-on is RAID-10", 3, panels)]
