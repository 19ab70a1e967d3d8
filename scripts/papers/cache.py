"""Power-aware caching, on the traces of its Table 2."""

from collections.abc import Sequence

from .lab import WORK, Lab, Run, counter, quicker, saving
from .plot import Figure, Panel, Reported

ARRIVALS = {"Exponential": "", "Pareto": " --pareto"}
# The main comparison has the paper's million requests. So that they end in time, the sweeps have fewer.
SWEEP = "table2 --requests=200000"
ONLINE = ("pa-lru", "pb-lru")


def replay(lab: Lab, trace: str, policy: str, *settings: str) -> Run:
    """On the paper's 24 disks, with room for our log. Like the paper's policies, `auto` may stall any request."""
    return lab.replay(trace, "jbod24", policy, "limits.stall_share=1", "group.disk_size=20GB", *settings)


def replacement(lab: Lab) -> Figure:
    """Each algorithm against LRU, with the same write policy and DPM."""
    places = (*ONLINE, "belady", "opg")
    energies: Sequence[Reported] = ({"pa-lru": (22,), "pb-lru": (22,)}, {"pa-lru": (7.7,), "pb-lru": (16.6,)})
    panels = []
    for (title, arrivals), energy, time in zip(ARRIVALS.items(), energies, ((62, 64), (7, 13)), strict=True):
        trace, pairs = f"table2{arrivals}", {}
        for writes in ("wt", "wtdu"):
            base = replay(lab, trace, "lru", f".writes={writes}")
            pairs[f"with {writes}"] = [(replay(lab, trace, name, f".writes={writes}"), base) for name in places]
        pairs["auto"] = [(replay(lab, trace, "auto"), replay(lab, trace, "lru", ".writes=wtdu"))] * len(places)
        gains = {name: [quicker(*pair) for pair in each] for name, each in pairs.items()}
        base = replay(lab, trace, "oracle")
        pairs["with wt, Oracle DPM"] = [(replay(lab, trace, "oracle", f".replacement={name}"), base) for name in places]
        savings = {name: [saving(*pair) for pair in each] for name, each in pairs.items()}
        panels += [
            Panel(title, "% energy under lru", "auto is against lru with wtdu", places, savings, energy, joined=False),
            Panel(title, "% mean latency under lru", "", places, gains, dict.fromkeys(ONLINE, time), joined=False),
        ]
    return Figure("cache-replacement", "Power-aware caching: replacement", 2, panels)


def writing(lab: Lab) -> Figure:
    """The write policies against write-through, by the share of writes and by the time between requests."""
    shares, gaps = (0, 20, 40, 60, 80, 100), (10, 100, 250, 1000, 10000)
    panels = []
    for title, arrivals in ARRIVALS.items():
        by_share = [f"{SWEEP}{arrivals} --rate=4 --writes={share / 100}" for share in shares]
        by_gap = [f"{SWEEP}{arrivals} --rate={1000 / gap} --writes=0.5" for gap in gaps]
        sweeps: Sequence[tuple[Sequence[str], Sequence[str], Sequence[int], str, Reported]] = (
            (["wb"], by_share, shares, "% writes, at 250 ms", {20: (0, 5), 100: (20,)}),
            (["wbeu", "wtdu"], by_share, shares, "% writes, at 250 ms", {100: (55, 65)}),
            (["wb", "wbeu", "wtdu"], by_gap, gaps, "ms between requests, half writes; marks: wb", dict.fromkeys(gaps, (0, 10))),
        )
        for names, traces, places, axis, reported in sweeps:
            series = {
                name: [saving(replay(lab, trace, name), replay(lab, trace, "lru")) for trace in traces]
                for name in (*names, "auto")
            }
            panels.append(Panel(title, "% energy under write-through", axis, places, series, reported))
    return Figure("cache-writes", "Power-aware caching: write policies", 3, panels)


def model_with(spin_up_joules: float) -> str:
    """The setting for the paper's disk with another cost of spin-up. The slower speeds follow its linear model."""
    modes = [
        f'{{ name = "{name}", watts = {10.2 - 7.7 * depth:.2f}, enter_s = {1.5 * depth:.2f}, '
        f"enter_joules = {13 * depth:.2f}, wake_s = {10.9 * depth:.2f}, wake_joules = {spin_up_joules * depth:.2f} }}"
        for name, depth in (("nap1", 0.2), ("nap2", 0.4), ("nap3", 0.6), ("nap4", 0.8), ("standby", 1.0))
    ]
    path = WORK / f"spin-up-{spin_up_joules}.toml"
    keys = "active_watts = 13.5\nidle_watts = 10.2\nrpm = 15000\nseek_ms = 3.4\nmegabytes_per_s = 55"
    path.write_text(f"{keys}\nmodes = [{', '.join(modes)}]\n")
    return f"group.model={path}"


def sensitivity(lab: Lab) -> Figure:
    """Spin-up cost, epoch length, PB's estimate and the base algorithm, with writes deferred."""

    def deferring(policy: str, *settings: str) -> Run:
        return replay(lab, SWEEP, policy, *([] if policy == "auto" else [".writes=wtdu"]), *settings)

    costs, epochs, bases = (33.75, 67.5, 135, 270, 675), (1000, 4000, 16000, 64000), ("lru", "arc", "mq", "lirs")
    lru = deferring("lru")
    auto = saving(deferring("auto"), lru)
    models = [model_with(cost) for cost in costs]
    by_cost = {
        name: [saving(deferring(name, model), deferring("lru", model)) for model in models] for name in (*ONLINE, "auto")
    }
    pb = [deferring("pb-lru", f".epoch_requests={requests}") for requests in epochs]
    by_epoch = {
        "pa-lru": [saving(deferring("pa-lru", f".epoch={requests // 10}s"), lru) for requests in epochs],
        "pb-lru": [saving(run, lru) for run in pb],
        "auto": [auto] * len(epochs),
    }
    errors = {f"{kind} error": [counter(run, f"{kind}_estimate_error_ppm", 1e-4) for run in pb] for kind in ("mean", "worst")}
    by_base = {name: [saving(deferring(name, f".base={base}"), lru) for base in bases] for name in ("lru", *ONLINE)}
    by_base["auto"] = [auto] * len(bases)
    unit, axis = "% energy under lru", "requests in an epoch"
    panels = [
        Panel("Spin-up cost", unit, "joules", costs, by_cost),
        Panel("Epoch length", unit, axis, epochs, by_epoch),
        Panel("PB-LRU's estimate", "% off, for a disk in an epoch", axis, epochs, errors, {16000: (0, 1.8)}),
        Panel("Base algorithm", unit, "base", bases, by_base, joined=False),
    ]
    return Figure("cache-sensitivity", "Power-aware caching: sensitivity, on Exponential with wtdu", 2, panels)


def figures(lab: Lab) -> list[Figure]:
    """Sections 6.1, 7, and 6.2 with 6.3."""
    return [replacement(lab), writing(lab), sensitivity(lab)]
