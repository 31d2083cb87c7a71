"""How long people wait: commands beside the first release, a small study from Python, and scheduling.

    python -m tests.benchmarks.waiting [--old FOLDER]

It needs the git history, unless FOLDER holds that release.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
from dataclasses import replace
from pathlib import Path

import caci
from flows.cli.console import Terminal
from flows.pipeline import _plan
from flows.runtime.stages import Runtime, Untracked
from flows.study.file import load_study
from flows.study.plan import run_missing
from flows.study.resolve import check
from tests.benchmarks.studies import warm_cluster
from tests.commands import ROOT

RELEASE = "2c15340"
SMALL = {
    "repeats": 3,
    "datasets": {"d": {"kind": "synthetic"}},
    "experiments": [
        {
            "name": "e",
            "dataset": "d",
            "mechanisms": ["adaptive", "caci", "thompson"],
            "budgets": 600,
            "k": 10,
            "workers": 500,
        }
    ],
}


def command(source, home, *arguments):
    """Seconds. Prefect's database and the cache are those in `home`."""
    settings = {"PYTHONPATH": str(source), "CACI_CACHE": f"{home}/cache", "PREFECT_HOME": f"{home}/prefect"}
    line, start = [sys.executable, "-c", "from flows.cli import main; main()", *arguments], time.perf_counter()
    subprocess.run(line, cwd=home, env=os.environ | settings, check=True, capture_output=True)
    return time.perf_counter() - start


def commands(old, scratch, rounds):
    cases = {"caci run demo": ([], 0.7), "unchanged, without tracking": (["--no-tracking"], 0.4)}
    seconds = {(source, case): [] for source in (old, ROOT) for case in cases}
    for number in range(rounds + 1):  # the first compiles, and fills the cache
        for name, source in {"old": old, "new": ROOT}.items():
            (home := scratch / name).mkdir(exist_ok=True)
            for case, (flags, _) in list(cases.items())[: 2 if number else 1]:
                seconds[source, case] += [command(source, home, "run", "demo", "--out", str(number), *flags)]
    for case, (_, target) in cases.items():
        before, now = (min(seconds[source, case][-rounds:]) for source in (old, ROOT))
        print(f"{case}: {now:.1f} s against {before:.1f} s: {now / before:.2f} (target {target})", flush=True)


def small_study():
    caci.run(SMALL)
    seconds = min(timeit.repeat(lambda: caci.run(SMALL), number=1, repeat=7))
    print(f"A small study through caci.run: {seconds:.3f} s (target 0.2)", flush=True)


def scheduling(scratch):
    """The client and the scheduler share this process, and can feed as many processes as their CPU time allows."""
    listener = Terminal()
    runtime = Runtime(None, None, 300, str(scratch / "new/cache"), listener, Untracked())
    plan, _ = _plan(check(load_study("paper")), str(scratch / "paper"), runtime)
    requests, marks = plan.study_requests(), []

    def progress(label, done, total):
        if done in (0, total):
            marks.append((total, time.process_time(), sum(processes.client.run(time.process_time).values())))

    with warm_cluster(2) as processes:
        run_missing(plan, requests, listener, replace(processes, progress=progress))
    (tasks, *before), (_, *after) = marks
    central, work = (end - start for start, end in zip(before, after, strict=True))
    print(f"paper: {tasks:,} tasks take {work:.0f} s of CPU, and {central:.2f} s to schedule:", end=" ")
    print(f"enough for {work / central:.0f} processes (target 100)")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--old", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch, old = Path(folder), options.old
        if old is None:
            (old := scratch / "release").mkdir()
            archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
            subprocess.run(["tar", "-x"], cwd=old, input=archive, check=True)
        commands(old, scratch, options.rounds)
        small_study()
        scheduling(scratch)


if __name__ == "__main__":
    main()
