"""RIMAC against its baseline, at several sizes of cache, with and without second chance."""

from .lab import NO_WEAR_LIMIT, Lab, Run, Value, latency_ratio, saving
from .plot import Figure, Panel

SIZES = (32, 64, 128, 256)
# The paper's Table 4 and stripe units, for an hour. It gives no rate: at this one, cello99 could cover its data set.
HOUR = "steady --rate=30 --requests=108000"
LOADS = {
    "Like cello99": (f"{HOUR} --writes=0.427 --kib=12 --gigabytes=1.023", "4KiB"),
    "Like TPC-D": (f"{HOUR} --writes=0.175 --kib=53 --gigabytes=105", "16KiB"),
    "Like SPC-SE, read-heavy": (f"{HOUR} --writes=0.001 --kib=15 --gigabytes=67.4", "8KiB"),
}
# The sizes that the paper ran, with its ranges of energy and latency saved.
REPORTED = (((32, 64), (14, 15), (29, 30)), ((64, 128), (33, 34), (2, 6)), ((128, 256), (13, 16), (5, 14)))
# Its Table 5: a size, and the parity hits without second chance and with it.
PARITY_HITS = ((64, (9.2, 22.2)), (128, (10.6, 15.1)), (256, (3.3, 5.8)))


def parity_hits(run: Run) -> Value:
    """The parity cache's hit ratio, in percent."""
    return lambda: float(100 * (counts := run.result()["policy_counters"])["parity_hits"] / counts["parity_accesses"])


def figures(lab: Lab) -> list[Figure]:
    """A row of panels for each load."""
    panels = []
    for (title, (trace, chunk)), (sizes, energy, time), table in zip(LOADS.items(), REPORTED, PARITY_HITS, strict=True):

        def runs(policy: str, *more: str, trace: str = trace, chunk: str = chunk) -> list[Run]:
            # Half of the total is NVRAM. Of the RAM, 8 MiB hold parity, where the policy keeps that apart.
            parity = 0 if policy == "auto" else 8
            shape = (f"group.chunk={chunk}", "group.disk_size=36.7GB", *NO_WEAR_LIMIT, *more)
            memory = [(f"cache={size // 2 - parity}MiB", f"nvram.size={size // 2}MiB") for size in SIZES]
            return [lab.replay(trace, "rimac", policy, *shape, *parts) for parts in memory]

        bases = runs("rimac-base")
        own = {"rimac": runs("rimac"), "rimac, no second chance": runs("rimac", ".second_chance=false")}
        every = {**own, "auto": runs("auto")}
        savings = {name: list(map(saving, each, bases)) for name, each in every.items()}
        times = {name: list(map(latency_ratio, each, bases)) for name, each in every.items()}
        axis, ratios = "cache in all, MiB", sorted(1 - gain / 100 for gain in time)
        panels += [
            Panel(title, "% energy under rimac-base", axis, SIZES, savings, dict.fromkeys(sizes, energy)),
            Panel(title, "mean latency, times rimac-base's", axis, SIZES, times, dict.fromkeys(sizes, ratios), log=True),
        ]
        hits = {name: list(map(parity_hits, each)) for name, each in own.items()}
        panels.append(Panel(title, "% of parity found in the cache", f"{axis}; marks: without, with", SIZES, hits, dict([table])))
    return [Figure("rimac", "RIMAC: cache size and second chance", 3, panels)]
