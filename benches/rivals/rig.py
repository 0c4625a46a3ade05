"""Runs contenders over the simulated link of link.c, on loopback."""

import json
import os
import random
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from contenders import Setup

HERE = Path(__file__).resolve().parent
TRACES = HERE.parents[1] / "tests/data/traces"
FIRST_PORT, PORTS = 15000, 50
# No process outlives this one.
TIED = ["setpriv", "--pdeathsig", "KILL"]
# If the link itself is this many milliseconds late, the machine was too busy.
MOST_LAG = 8

Process = subprocess.Popen[bytes]


@dataclass(frozen=True)
class Link:
    """Times are in milliseconds. Loss hits both directions."""

    name: str
    rtt: int
    budget: int
    chance: float = 0
    # The share of the time in which all is lost, and the mean length of such a burst.
    bursts: tuple[float, int] | None = None
    # The length of an outage, and the time from one to the next.
    outages: tuple[int, int] | None = None
    # A bottleneck, with a queue of 100 ms.
    kbits: int = 0

    def bad_periods(
        self, way: int, seed: int, span: int
    ) -> Iterator[tuple[float, float]]:
        if self.bursts:
            (share, mean), rng, end = self.bursts, random.Random(2 * seed + way), 0.0
            while end < span:
                start = end + rng.expovariate(share / (1 - share) / mean)
                end = start + rng.expovariate(1 / mean)
                yield start, end
        if self.outages:
            (length, every), rng = self.outages, random.Random(seed)
            for time in range(0, span, every):
                start = time + rng.uniform(0, every / 5)
                yield start, start + length


@dataclass(frozen=True)
class Cell:
    contender: str
    link: Link
    seconds: int
    seed: int
    trace: str = "h264-2m"
    # All clocks run this many times slower, so that many cells can share few cores.
    slow: int = 3


@dataclass(frozen=True)
class Result:
    cell: Cell
    packets: int
    # Lost, or more than 10 ms over the budget.
    missing: int
    wrong: int
    # Bytes sent, over the media's.
    forward: float
    cpu_seconds: float
    is_calm: bool


class Rig:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        for name, flags in [("link", []), ("slow.so", ["-shared", "-fPIC"])]:
            source = (HERE / name).with_suffix(".c")
            command = ["gcc", "-O2", "-Wall", *flags, "-o", f"{folder / name}"]
            subprocess.run([*command, source], check=True)
        (folder / "log").write_text("")

    def run(self, cells: list[Cell]) -> list[Result]:
        """The cells start and end together, so that no start disturbs a measurement."""
        groups: list[list[Process]] = [[] for _ in cells]
        try:
            for slot, cell in enumerate(cells):
                groups[slot].extend(self.start(cell, slot, len(cells)))
            return [judge(cell, *groups[slot]) for slot, cell in enumerate(cells)]
        finally:
            processes = [process for group in groups for process in group]
            for process in processes:
                process.kill()
            for process in processes:
                process.wait()

    def start(self, cell: Cell, slot: int, slots: int) -> Iterator[Process]:
        """The link, the receiver and the sender."""
        base, link, env = FIRST_PORT + PORTS * slot, cell.link, dict(os.environ)
        if cell.slow > 1:
            env |= {"SLOW": str(cell.slow), "LD_PRELOAD": str(self.folder / "slow.so")}
        ends = Setup(base, link.rtt, link.budget).ends(cell.contender)
        # For all to start, and to stagger their frames.
        wait = 1000 + 150 * slots // cell.slow + 7 * slot
        arguments = [base, TRACES / f"{cell.trace}.csv", ends.pt, wait, cell.seconds]
        arguments += [link.rtt, link.budget, link.chance, cell.seed, link.kbits, 100, 0]
        periods = self.folder / f"periods-{slot}"
        periods.write_text(
            "".join(
                f"{way} {start * 1000:.0f} {end * 1000:.0f}\n"
                for way in (0, 1)
                for start, end in link.bad_periods(
                    way, cell.seed, (cell.seconds + 6) * 1000
                )
            )
        )
        with open(periods) as lines, open(self.folder / "log", "a") as log:
            command = [*TIED, str(self.folder / "link"), *map(str, arguments)]
            yield subprocess.Popen(
                command,
                stdin=lines,
                stdout=subprocess.PIPE,
                env=env,
                start_new_session=True,
            )
            for end in (ends.receiver, ends.sender):
                yield subprocess.Popen(
                    TIED + end, stdout=log, stderr=log, env=env, start_new_session=True
                )


def judge(cell: Cell, link: Process, *ends: Process) -> Result:
    seen = json.loads(link.communicate()[0])
    return Result(
        cell,
        seen["packets"],
        seen["missing"],
        seen["wrong"] + seen["doubled"],
        seen["forward"],
        sum(map(cpu_seconds, ends)),
        seen["lag"] < MOST_LAG and all(end.poll() is None for end in ends),
    )


def cpu_seconds(process: Process) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
