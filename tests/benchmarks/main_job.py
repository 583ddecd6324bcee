"""Time `pidflow run steam-tank` against its budget, 1.5 x (import of IDAES + 1 s).

Usage: python tests/benchmarks/main_job.py [ROUNDS]

Each round starts both in fresh processes, one after the other, so that they meet the same load.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

TARGET = 1.5
COMMANDS = {
    "import of IDAES": ["-c", "import idaes.models.unit_models"],
    "pidflow run steam-tank": ["-m", "pidflow", "run", "steam-tank"],
    "pidflow --help": ["-m", "pidflow", "--help"],
}


def seconds(arguments, folder):
    """The wall-clock and CPU time of one process. Windows reports no CPU time."""
    # Cache bytecode, as pip does: compiling IDAES at each import would flatter the ratio.
    env = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
    before, start = os.times(), time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=env, check=True, stdout=subprocess.DEVNULL)
    wall, after = time.perf_counter() - start, os.times()
    return wall, after.children_user + after.children_system - before.children_user - before.children_system


def main(rounds=5):
    with tempfile.TemporaryDirectory() as folder:
        # The first round fills the bytecode and font caches, and is dropped.
        runs = [[seconds(command, folder) for command in COMMANDS.values()] for _ in range(rounds + 1)][1:]
    print(f"{f'median of {rounds}':<26}{'wall':>8}{'CPU':>8}")
    for name, times in zip(COMMANDS, zip(*runs, strict=True), strict=True):
        wall, cpu = map(statistics.median, zip(*times, strict=True))
        print(f"{name + ', s':<26}{wall:8.2f}{cpu:8.2f}")
    wall, cpu = (statistics.median(job[i] / (base[i] + 1) for base, job, _ in runs) for i in (0, 1))
    print(f"{'run / (import + 1 s)':<26}{wall:8.2f}{cpu:8.2f}   target: under {TARGET}")
    return 0 if wall < TARGET else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:2])))
