"""Checks a device, benchmarks it, and prints a report to paste into an issue."""

import sys

from ._checkup.report import main

if __name__ == "__main__":
    sys.exit(main())
