"""Runs rtpfecsink and rtpfecsrc beside SRT, RIST and RTX, and writes the table and
the plot of docs/link.md. It takes under six minutes of two idle cores."""

import argparse
import re
import sys
from pathlib import Path

import show
from contenders import BARE, NAMES, OURS
from rig import HERE, Cell, Link, Rig

DOCS = HERE.parents[1] / "docs"
TABLE = re.compile(r"(?<=<!-- scripts/rivals -->\n).*?(?=\n<!-- end -->)", re.DOTALL)

LINKS = [
    link
    for path in [(20, 150), (100, 200), (100, 400), (300, 350)]
    for link in [
        Link("clean", *path),
        Link("5 %", *path, chance=0.05),
        Link("10 %", *path, chance=0.1),
        Link("bursts", *path, bursts=(0.05, 20)),
        Link("outages", *path, outages=(100, 5000)),
    ]
]
FULL = Link("full link", 60, 300, kbits=2400)
FAST = Link("2 %", 20, 150, chance=0.02)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/rivals", description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, help="of each run")
    parser.add_argument("--seed", type=int, default=1, help="of the losses")
    parser.add_argument("--jobs", type=int, default=43, help="runs at once")
    parser.add_argument("--slow", type=int, default=3, help="slow all clocks so much")
    parser.add_argument("--build", type=Path, default=Path("target/rivals"))
    parser.add_argument("--docs", type=Path, default=DOCS, help="where link.md is")
    options = parser.parse_args()

    rig, links = Rig(options.build.resolve()), [*LINKS, FULL]
    runs = [(name, link) for link in links for name in NAMES] + [(BARE, FULL)]
    cells = [
        Cell(*run, options.seconds, options.seed, slow=options.slow) for run in runs
    ]
    results: show.Results = {}
    for first in range(0, len(cells), options.jobs):
        print(f"{first} of {len(cells)} runs are done", file=sys.stderr)
        for result in rig.run(cells[first : first + options.jobs]):
            results[result.cell.link, result.cell.contender] = result
    print("Measuring CPU, for one contender at a time", file=sys.stderr)
    alone = [
        Cell(name, FAST, 2, options.seed, "steady-48m", 1) for name in [BARE, *NAMES]
    ]
    cpu = [rig.run([cell])[0] for cell in alone]

    table = show.table(links, results, cpu)
    print(table)
    ours = [
        result for result in [*results.values(), *cpu] if result.cell.contender == OURS
    ]
    if any(result.wrong for result in ours):
        sys.exit("rtpfecsrc has emitted a packet that was wrong, or twice")
    page = options.docs / "link.md"
    page.write_text(TABLE.sub(lambda _: table, page.read_text()))
    (options.docs / "rivals.svg").write_text(show.plot(LINKS, results))


if __name__ == "__main__":
    main()
