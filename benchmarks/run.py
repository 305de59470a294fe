"""Compare futuretask with its peers, and print the medians as Markdown tables."""

import argparse
import os
import platform

from breakdown import breakdown
from harness import Effort
from overhead import awaited, blocked, memory
from realistic import realistic
from scaling import scaling
from web import web

SECTIONS = {f.__name__: f for f in (awaited, blocked, memory, realistic, scaling, web, breakdown)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--rounds", type=int, default=15, help="rounds for each median")
    parser.add_argument("--smoke", action="store_true", help="only show that it all runs")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    effort = Effort(1, 0.02) if options.smoke else Effort(options.rounds, 1)
    print(f"Python {platform.python_version()}, {platform.system()}, {os.cpu_count()} CPUs")
    for name in options.sections or SECTIONS:
        SECTIONS[name](effort)


if __name__ == "__main__":
    main()
