"""Shows that the race tests can fail: `python tests/races/plant_faults.py [word ...]`.

Each fault of `faults.py` is planted in a temporary copy of the package, and the one test that it
names is run against that copy. Given words, only faults whose name, file or test has one are
planted. The exit status is 1 unless every fault is caught.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

TESTS = Path(__file__).resolve().parents[1]
sys.path[0] = str(TESTS)

from races.faults import FAULTS, PACKAGE, Fault  # noqa: E402

# These come of a fault that no longer fits the code around it, and not of a race.
MISFITS = ("AttributeError", "NameError", "TypeError", "UnboundLocalError")


def files_with(test: str) -> list[Path]:
    """List the file of each race test that has this name."""
    paths = sorted(TESTS.glob("races/test_*.py"))
    return [path for path in paths for _ in range(path.read_text("utf-8").count(f"def {test}("))]


def failures_of(tests: set[str], fault: Fault | None = None) -> list[str]:
    """Run `tests` on a copy of the package, and give the first line of each failure."""
    with tempfile.TemporaryDirectory() as folder:
        package, report = Path(folder, "futuretask"), Path(folder, "report.xml")
        shutil.copytree(PACKAGE, package)  # With its bytecode, which saves time.
        if fault is not None:
            (package / fault.file).write_text(fault.planted(), encoding="utf-8")
            shutil.rmtree((package / fault.file).parent / "__pycache__", ignore_errors=True)
        options = [f"--junitxml={report}", "--confcutdir=races", "-p", "no:cacheprovider"]
        options += ["-x"] if fault else []
        ids = [f"{files_with(test)[0]}::{test}" for test in sorted(tests)]
        run = subprocess.run(
            [sys.executable, "-m", "pytest", *ids, *options],
            cwd=TESTS,
            env=os.environ | {"PYTHONPATH": folder, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
            capture_output=True,
            text=True,
        )
        if run.returncode not in (0, 1) or ElementTree.parse(report).find(".//error") is not None:
            raise LookupError(f"pytest could not run the tests:\n{run.stdout}{run.stderr}")
        failures = ElementTree.parse(report).iter("failure")
        return [failure.attrib["message"].splitlines()[0] for failure in failures]


def is_caught(fault: Fault) -> bool:
    try:
        failures = failures_of({fault.test}, fault)
    except LookupError as error:
        verdict, detail = "STALE", str(error)
    else:
        verdict, detail = ("caught", failures[0]) if failures else ("SURVIVED", fault.test)
        verdict = "STALE" if detail.startswith(MISFITS) else verdict
    print(f"{verdict}: {fault.name}\n    {detail}", flush=True)
    return verdict == "caught"


def misfit_of(fault: Fault) -> str | None:
    """Say why `fault` is out of step with the source or the tests, without running a test."""
    try:
        compile(fault.planted(), fault.file, "exec")
    except (LookupError, OSError, SyntaxError) as error:
        return str(error)
    count = len(files_with(fault.test))
    return None if count == 1 else f"{count} tests are named {fault.test}"


def main(*words: str) -> int:
    faults = [f for f in FAULTS if any(w in f"{f.name} {f.file} {f.test}" for w in words or [""])]
    if not faults:
        print("No fault has any of these words.")
        return 1
    if misfits := [(fault, why) for fault in faults if (why := misfit_of(fault))]:
        for fault, why in misfits:
            print(f"STALE: {fault.name}\n    {why}")
        return 1
    if failures := failures_of({fault.test for fault in faults}):
        print("The tests fail without any fault, so a failure would show nothing:", *failures)
        return 1
    caught = sum(map(is_caught, faults))
    print(f"{caught} of {len(faults)} faults were caught.")
    return 0 if caught == len(faults) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
