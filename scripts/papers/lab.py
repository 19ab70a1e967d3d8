"""Runs simulations side by side. Each figure is a function that waits for its runs."""

import hashlib
import json
import os
import shutil
import subprocess
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "target/papers"
# A simulation may hold a few GiB.
USUAL_JOBS = min(len(os.sched_getaffinity(0)), 4)
# The papers set no limit on wear.
NO_WEAR_LIMIT = ("limits.spin_ups_per_day=1000000", "limits.unloads_per_day=1000000")

Run = Future[dict[str, Any]]
Value = Callable[[], float]


class LabError(Exception):
    """A command failed."""


def name_for(words: Sequence[object]) -> str:
    """A file name that stands for a command."""
    return hashlib.sha256(" ".join(map(str, words)).encode()).hexdigest()[:20]


def capture(command: Sequence[str], path: Path) -> None:
    """Put the command's output in `path`, unless that is newer than the program."""
    if path.exists() and path.stat().st_mtime > Path(command[0]).stat().st_mtime:
        return
    part = path.with_suffix(".part")
    with part.open("wb") as output:
        ended = subprocess.run(command, stdout=output, stderr=subprocess.PIPE, text=True, check=False)
    if ended.returncode != 0:
        raise LabError(f"{' '.join(command)}: {ended.stderr.strip()}")
    part.rename(path)


class Lab:
    """Starts each distinct command once."""

    def __init__(self, jobs: int) -> None:
        WORK.mkdir(parents=True, exist_ok=True)
        build = ["cargo", "build", "--quiet", "--release", "-p", "spindown-bench"]
        if "SPINDOWN" not in os.environ and subprocess.run(build, cwd=ROOT, check=False).returncode != 0:
            raise LabError("the build failed")
        named = os.environ.get("SPINDOWN", str(ROOT / "target/release/spindown"))
        if (found := shutil.which(named)) is None:
            raise LabError(f"{named} is no program; set SPINDOWN to a spindown binary")
        self.spindown = found
        self.pool = ThreadPoolExecutor(jobs)
        self.runs: dict[str, Run] = {}
        self.trace_locks: dict[str, threading.Lock] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.shutdown(cancel_futures=True)

    def command(self, words: Sequence[str], array: str, settings: Sequence[str], trace: str = "") -> Run:
        """Start `spindown` on an example array. `trace` has the arguments of scripts/make-trace."""
        array_file = ROOT / f"fixtures/arrays/{array}.toml"
        trace_file = WORK / f"{name_for([trace])}.spc"
        command = [self.spindown, *words, str(array_file), *(f"--set={setting}" for setting in settings)]
        command += ["--output-format=json", *([str(trace_file)] if trace else [])]
        name = name_for([*command, array_file.read_text()])
        lock = self.trace_locks.setdefault(trace, threading.Lock())

        def work() -> dict[str, Any]:
            result = WORK / f"{name}.json"
            if trace:
                with lock:
                    capture([str(ROOT / "scripts/make-trace"), *trace.split()], trace_file)
                if result.exists() and result.stat().st_mtime < trace_file.stat().st_mtime:
                    result.unlink()
            capture(command, result)
            document: dict[str, Any] = json.loads(result.read_text())
            return document

        if name not in self.runs:
            self.runs[name] = self.pool.submit(work)
        return self.runs[name]

    def replay(self, trace: str, array: str, policy: str, *settings: str) -> Run:
        """Start a simulated replay. A setting that begins with a dot is one of the policy's parameters."""
        named = [f"policy.{policy}{setting}" if setting.startswith(".") else setting for setting in settings]
        return self.command(["replay", "--sim", f"--policy={policy}", "--array"], array, named, trace)


def percent_under(run: Run, base: Run, table: str, key: str) -> Value:
    """How far a figure of `run` lies under that of `base`."""
    return lambda: float(100 - 100 * run.result()[table][key] / base.result()[table][key])


def saving(run: Run, base: Run) -> Value:
    """The energy saved, in percent."""
    return percent_under(run, base, "energy", "joules")


def quicker(run: Run, base: Run) -> Value:
    """The mean latency saved, in percent."""
    return percent_under(run, base, "latency_ms", "mean")


def latency_ratio(run: Run, base: Run) -> Value:
    """The mean latency, as a multiple of the base's."""
    return lambda: latency(run)() / latency(base)()


def latency(run: Run) -> Value:
    """The mean latency in milliseconds."""
    return lambda: float(run.result()["latency_ms"]["mean"])


def counter(run: Run, name: str, scale: float = 1) -> Value:
    """One of the policy's counters."""
    return lambda: float(scale * run.result()["policy_counters"][name])


def time_share(run: Run, name: str) -> Value:
    """A counter of milliseconds, in percent of the run."""
    return lambda: float(run.result()["policy_counters"][name] / 10 / run.result()["seconds"])
