"""Measure `sweep` on the steam tank, beside plain calls of `Simulation.run`.

Usage: python tests/benchmarks/sweep.py [CASES]

It needs two idle cores, and Linux for the memory. Times are by the clock. Every case is stored on disk.
"""

import os
import sys
import tempfile
import threading
import time
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")


def megabytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def watch(rows, done, samples):
    """Note the time, the number of stored cases, and the memory of this process and of its largest worker."""
    count, position = 0, 0
    while not done.wait(0.5):
        try:
            with rows.open("rb") as file:
                file.seek(position)
                count, position = count + file.read().count(b"\n"), file.tell()
            workers = [
                pid for path in Path("/proc/self/task").glob("*/children") for pid in path.read_text().split()
            ]
            if count and workers:
                samples.append((time.perf_counter(), count, megabytes("self"), max(map(megabytes, workers))))
        except OSError:
            continue


def main(count):
    from pidflow.flowsheets import steam_tank

    import pidflow

    spread = {"fs.ctrl.gain_p": (5e-7, 2e-6), "fs.ctrl.gain_i": (3e-6, 1e-5), "fs.valve_2.Cv": (9e-4, 1.1e-3)}
    cases = pidflow.random_cases(spread, count, seed=0)
    simulation, some = (
        pidflow.Simulation(steam_tank.build()),
        cases[:: max(count // 3000, 1)].to_dict("records"),
    )

    def run_alone():
        start = time.perf_counter()
        for case in some:
            simulation.run(case)
        return (time.perf_counter() - start) / len(some)

    alone, whole, each = [run_alone()], {}, {}
    for workers in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            done, samples, start = threading.Event(), [], time.perf_counter()
            threading.Thread(
                target=watch, args=(Path(folder, "cases.jsonl"), done, samples), daemon=True
            ).start()
            table = pidflow.sweep(steam_tank.build, cases, out=folder, workers=workers, progress=False)
            whole[workers] = time.perf_counter() - start
            done.set()
        early, late = samples[len(samples) // 10], samples[-2]
        each[workers] = (late[0] - early[0]) / (late[1] - early[1])
        print(
            f"{workers} worker(s): {whole[workers]:.1f} s, {1e3 * each[workers]:.2f} ms a case once started, "
            f"{table.error.count()} errors"
        )
        print(
            f"  cases {early[1]} to {late[1]}: parent {early[2]:.0f} to {late[2]:.0f} MB, worker "
            f"{early[3]:.0f} to {late[3]:.0f} MB"
        )
        if workers == 1:
            alone.append(run_alone())
    run = sum(alone) / 2
    print(f"Simulation.run alone: {1e3 * run:.2f} ms")
    print(
        f"two workers / one (target: at least 1.7): {whole[1] / whole[2]:.2f}, or {each[1] / each[2]:.2f} "
        "once started"
    )
    print(
        f"overhead per case (target: under 30%): {whole[1] / count / run - 1:.0%}, or "
        f"{each[1] / run - 1:.0%} once started"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
