"""Keeps the faults that `plant_faults.py` plants in step with the source and the tests."""

from pathlib import Path

import pytest
from races.faults import FAULTS

TESTS = "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("test_*.py"))


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.name)
def test_a_fault_still_fits_the_source_and_names_a_test(fault):
    compile(fault.planted(), fault.file, "exec")
    assert TESTS.count(f"def {fault.test}(") == 1
