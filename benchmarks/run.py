"""Compare futuretask with its peers, and print the medians as Markdown tables."""

import argparse
import os
import platform
from pathlib import Path

from breakdown import breakdown
from bridge import bridge
from checksums import checksums
from cpu_bound import cpu_bound
from harness import Effort
from overhead import awaited, blocked, bounded, lifetime, memory, waits
from realistic import realistic
from scaling import scaling
from stopping import stopping
from streams import streams
from web import web

SECTIONS = {
    section.__name__: section
    for section in (
        awaited,
        blocked,
        bounded,
        waits,
        lifetime,
        bridge,
        streams,
        memory,
        realistic,
        cpu_bound,
        scaling,
        stopping,
        web,
        checksums,
        breakdown,
    )
}
CHARTED = ("awaited", "blocked")  # These return their headlines.


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--rounds", type=int, default=15, help="rounds for each median")
    parser.add_argument("--smoke", action="store_true", help="only show that it all runs")
    parser.add_argument(
        "--chart", type=Path, metavar="FILE.svg", help=f"also draw {' and '.join(CHARTED)}"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    names = options.sections or SECTIONS
    if options.chart:  # A run takes minutes, so find out now what would stop the chart.
        if not any(name in CHARTED for name in names):
            parser.error(f"--chart needs the section {' or '.join(CHARTED)}")
        if options.chart.suffix != ".svg" or not options.chart.parent.is_dir():
            parser.error("--chart must name an .svg file in a folder that exists")
    effort = Effort(1, 0.02) if options.smoke else Effort(options.rounds, 1)
    machine = f"Python {platform.python_version()}, {platform.system()}, {os.cpu_count()} CPUs"
    print(machine)
    headlines = []
    for name in names:
        headlines += SECTIONS[name](effort) or []
    if options.chart:
        # Imported last, so that the collector has not had matplotlib's objects to visit.
        from chart import draw

        draw(headlines, machine, options.chart)


if __name__ == "__main__":
    main()
