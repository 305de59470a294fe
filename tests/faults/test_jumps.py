"""Python 3.12 to 3.14 can leave a conditional jump back to the top of a loop out of its `try`.

Signals are handled at that jump, so Ctrl-C there skips `except`, `finally` and the end of a
`with`. The source keeps such loops in a function of their own, or uses `filter`.
"""

import ast
import dis
import itertools
import types

import pytest
from support import ROOT


def lines_of_bare_jumps(code):
    bytecode = dis.Bytecode(code)

    def is_handled(offset):
        return any(entry.start <= offset < entry.end for entry in bytecode.exception_entries)

    steps = [step for step in bytecode if step.opname not in ("NOT_TAKEN", "EXTENDED_ARG")]
    for test, jump in itertools.pairwise(steps):
        is_loop = test.opname.startswith("POP_JUMP") and jump.opname == "JUMP_BACKWARD"
        if is_loop and is_handled(jump.argval) and not is_handled(jump.offset):
            yield test.positions.lineno
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from lines_of_bare_jumps(constant)


def unprotected_lines(source):
    blocks = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Try | ast.With)]
    return [
        line
        for line in lines_of_bare_jumps(compile(source, "source", "exec"))
        if any(block.body[0].lineno <= line <= block.body[-1].end_lineno for block in blocks)
    ]


def test_no_loop_in_the_source_can_skip_its_clean_up():
    if not unprotected_lines("with lock:\n  for x in xs:\n    if x: f()"):
        pytest.skip("this release of Python protects the jump")
    found = {path.name: unprotected_lines(path.read_text()) for path in ROOT.glob("src/**/*.py")}
    assert {name: lines for name, lines in found.items() if lines} == {}
