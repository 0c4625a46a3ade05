"""The results, as a table in Markdown and as a plot in SVG."""

import math
from collections.abc import Iterator

from contenders import BARE, NAMES, OURS
from rig import Link, Result

Results = dict[tuple[Link, str], Result]

# Okabe and Ito's, which the colour-blind can tell apart.
COLOURS = ["#0072b2", "#e69f00", "#f0d442", "#009e73", "#8fd0b8", "#cc79a7"]
PANEL, GAP, LEFT, BAR = 250, 22, 58, 7


def path(link: Link) -> str:
    return f"{link.rtt}/{link.budget}"


def row(*cells: str) -> str:
    return f"|{'|'.join(cells)}|"


def table(links: list[Link], results: Results, cpu: list[Result]) -> str:
    lines = [row("Path", "Loss", *NAMES), row(*["---"] * (len(NAMES) + 2))]
    for link in links:
        here = [results[link, name] for name in NAMES]
        least = min(result.missing for result in here)
        cells = [entry(result, result.missing == least) for result in here]
        lines.append(row(path(link), link.name, *cells))
    bare, *others = cpu
    ratios = [f"{one.cpu_seconds / bare.cpu_seconds:.2f}{doubt(one)}" for one in others]
    lines.append(row(path(bare.cell.link), "CPU", *ratios))

    def rivals(link: Link) -> int:
        return min(results[link, name].missing for name in NAMES if name != OURS)

    lost = [link for link in links if results[link, OURS].missing > rivals(link)]
    where = ", ".join(f"{path(link)} {link.name}" for link in lost) or "no row"
    full = results[links[-1], BARE]
    notes = [
        f"Each run has {full.packets:,} packets.",
        f"With no protection, the full link loses {full.missing}.",
        f"A rival leaves fewer missing than `rtpfecsink` in {where}.",
    ]
    if not all(result.is_calm for result in [*results.values(), *cpu]):
        notes.append("In a run marked ?, the machine fell behind or an end stopped.")
    return "\n".join([*lines, "", " ".join(notes)])


def entry(result: Result, is_best: bool) -> str:
    missing = f"**{result.missing}**" if is_best else str(result.missing)
    return f"{missing} ({result.forward:.2f}){doubt(result)}"


def doubt(result: Result) -> str:
    return "" if result.is_calm else "?"


def text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{words}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    size = f'width="{width:.0f}" height="{height:.1f}"'
    return f'<rect x="{x:.0f}" y="{y:.1f}" {size} fill="{colour}"/>'


def missing_height(percent: float) -> float:
    """From 0 to 1, on a log scale from 0.01 % to 10 %."""
    return min(math.log10(max(percent, 0.01) / 0.01) / 3, 1)


def panel(left: int, links: list[Link], results: Results) -> Iterator[str]:
    """One path: what is missing above, and what it has cost below."""
    title = f"round trip {links[0].rtt} ms, budget {links[0].budget} ms"
    yield text(left + PANEL / 2, 52, title, more=' font-weight="bold"')
    for y in [85, 135, 185, 235, 290, 330, 370]:
        yield box(left, y, PANEL, 1, "#ddd")
    for at, link in enumerate(links):
        middle = left + PANEL * (at + 0.5) / len(links)
        yield text(middle, 251, link.name)
        for n, (name, colour) in enumerate(zip(NAMES, COLOURS, strict=True)):
            result, x = results[link, name], middle + BAR * (n - len(NAMES) / 2)
            missing = 150 * missing_height(100 * result.missing / result.packets)
            extra = 100 * min(max(result.forward - 1, 0), 1)
            # A stub shows that there was a run, with nothing to see.
            yield box(x, 235 - missing, BAR - 1, missing + 2, colour)
            yield box(x, 370 - extra, BAR - 1, extra + 2, colour)


def plot(links: list[Link], results: Results) -> str:
    paths = list(dict.fromkeys(map(path, links)))
    width = LEFT + len(paths) * (PANEL + GAP)
    parts = [box(0, 0, width, 385, "white")]
    for n, (name, colour) in enumerate(zip(NAMES, COLOURS, strict=True)):
        x = LEFT + 110 * n
        parts += [box(x, 12, 12, 12, colour), text(x + 17, 23, name, "start")]
    parts.append(text(LEFT, 76, "Packets missing or late (less is better)", "start"))
    parts.append(text(LEFT, 281, "Bytes sent on top of the media's", "start"))
    ticks = {85: 10, 135: 1, 185: 0.1, 235: 0, 290: 80, 330: 40, 370: 0}
    parts += [text(LEFT - 8, y + 4, f"{value} %", "end") for y, value in ticks.items()]
    for n, one in enumerate(paths):
        here = [link for link in links if path(link) == one]
        parts += panel(LEFT + n * (PANEL + GAP), here, results)
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} 385" '
        'font-family="sans-serif" font-size="12">'
    )
    return "\n".join([head, *parts, "</svg>\n"])
