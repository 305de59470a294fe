import ast
import graphlib
import inspect
import json
import os
import pickle
import pydoc
import re
import shutil
import subprocess
import sys
import traceback
import typing
from contextlib import suppress
from pathlib import Path

import pytest
from support import ROOT, WINDOWS, finish, output_of, start_python

import futuretask
from futuretask import compat

NAMES = """
    FutureTask State Future RunnableFuture Executor ExecutorService ThreadPoolExecutor PoolStats
    ThreadPerTaskExecutor DirectExecutor LoopExecutor ExecutorAdapter as_completed
    new_single_thread_executor new_fixed_thread_pool new_cached_thread_pool
    is_interrupted check_interrupted sleep on_interrupt interruptible uninterruptible
    ExecutionError CancellationError WaitTimeoutError RejectedExecutionError DeadlockError
    QueueFullError
    Interrupted Stream Timeout TaskGroup TaskInfo TaskReport run_on_loop to_thread default_executor
"""
PUBLIC = {
    **{name: getattr(futuretask, name) for name in futuretask.__all__ if name != "Timeout"},
    "LoopExecutor.Entered": futuretask.LoopExecutor.Entered,
    "compat.ThreadPoolExecutor": compat.ThreadPoolExecutor,
}
each_public_thing = pytest.mark.parametrize("thing", PUBLIC.values(), ids=PUBLIC)


def test_exactly_the_promised_names_are_public():
    public = {name for name in vars(futuretask) if not name.startswith("_")}
    assert sorted(public - {"compat"}) == sorted(futuretask.__all__) == sorted(NAMES.split())
    assert [name for name in vars(compat) if not name.startswith("_")] == compat.__all__
    assert compat.__all__ == ["ThreadPoolExecutor"]


def functions_of(thing):
    """List `thing` if it is a function, or else the public and special methods that we gave it."""
    members = [
        getattr(member, "fget", getattr(member, "__func__", member))
        for name, member in inspect.getmembers(thing)
        if not re.match("_[A-Za-z]|__annotate", name)
    ]
    return [
        each
        for each in (members if inspect.isclass(thing) else [thing])
        if inspect.isfunction(each) and each.__code__.co_filename.startswith(futuretask.__path__[0])
    ]


def types_in(hint):
    parts = hint if isinstance(hint, list) else typing.get_args(hint)
    return [typing.get_origin(hint) or hint, *(each for part in parts for each in types_in(part))]


@each_public_thing
def test_a_public_name_leads_back_to_its_object(thing):
    assert thing.__module__ in ("futuretask", "futuretask.compat")
    assert pickle.loads(pickle.dumps(thing)) is thing


@each_public_thing
def test_help_shows_no_private_module(thing):
    text = pydoc.render_doc(thing, renderer=pydoc.plaintext)
    assert re.findall(r"futuretask\._[\w.]+", text) == []


@each_public_thing
def test_every_type_in_a_public_signature_can_be_imported(thing):
    hints = [
        hint
        for each in [thing, *functions_of(thing)]
        for name, hint in typing.get_type_hints(each).items()
        if not name.startswith("_")
    ]
    classes = filter(inspect.isclass, types_in(hints))
    assert {cls for cls in classes if "futuretask" in cls.__module__} <= set(PUBLIC.values())


@each_public_thing
def test_getsource_finds_each_function_and_never_the_wrong_lines_for_a_class(thing):
    for function in functions_of(thing):
        assert f"def {function.__name__}(" in inspect.getsource(function)
    if inspect.isclass(thing):
        with suppress(OSError):  # It looks for a class only in the file of its `__module__`.
            assert f"class {thing.__name__}" in inspect.getsource(thing)


def test_a_traceback_has_the_public_name_and_the_real_lines():
    with pytest.raises(futuretask.WaitTimeoutError) as caught:
        futuretask.FutureTask(int).result(0)
    *_, frame, last = traceback.format_exception(caught.value)
    assert "future_task.py" in frame and "raise " in frame
    assert last.startswith("futuretask.WaitTimeoutError: ")


@pytest.mark.parametrize("name", futuretask.__all__)
def test_every_public_name_has_a_docstring(name):
    thing = getattr(futuretask, name)
    assert thing.__doc__
    for base in inspect.getmro(thing) if inspect.isclass(thing) else ():
        if base.__module__.startswith("futuretask"):
            for member_name, member in vars(base).items():
                if inspect.isroutine(member) or isinstance(member, property):
                    assert member_name.startswith("_") or member.__doc__, member_name


def test_errors_survive_pickling():
    assert type(pickle.loads(pickle.dumps(futuretask.DeadlockError()))) is futuretask.DeadlockError


def test_importing_starts_no_thread_and_loads_no_loop_library():
    assert output_of("""
        print(threading.active_count(), {"anyio", "trio", "uvloop"} & set(sys.modules))
    """) == ["1 set()"]


def test_imports_point_one_way_and_form_no_circle():
    layers = [
        "_waiting",
        "_hooks",
        "_task",
        "_lifecycle",
        "_streams",
        "_service",
        "_pool",
        "_bridges",
    ]
    imports = {}
    for path in ROOT.glob("src/futuretask/*/*.py"):
        above = layers[layers.index(path.parent.name) + 1 :]
        siblings = imports[path.parent.name, path.stem] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert (node.module or "").split(".")[0] not in above, path
                names = [node.module] if node.module else [alias.name for alias in node.names]
                siblings |= {(path.parent.name, name) for name in names if node.level == 1}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_executors_use_only_the_named_interface_of_a_task():
    core = (ROOT / "src/futuretask/_task/core.py").read_text()
    interface = core[core.index("    # The interface for") : core.index("    # The rest is the")]
    allowed = {"_ft_bind", "_ft_origin_loop", *re.findall(r"def (\w+)", interface)}
    private = {name for name in dir(futuretask.FutureTask) if re.match("_[a-z]", name)}
    used = {
        node.attr
        for folder in ("_lifecycle", "_streams", "_service", "_pool", "_bridges")
        for path in ROOT.glob(f"src/futuretask/{folder}/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and re.search("task|future$", ast.unparse(node.value))
    }
    assert "_ft_claim" in used and used & private <= allowed


STDLIB_NAMES = """
    _condition _state _waiters _result _exception _get_snapshot _invoke_callbacks _counter
    _adjust_thread_count _initializer_failed _max_workers _work_queue _threads _shutdown _broken
    _thread_name_prefix _initializer _initargs _shutdown_lock _abc_impl
"""


@pytest.mark.parametrize(
    "make",
    [
        lambda: futuretask.FutureTask(int),
        futuretask.ThreadPoolExecutor,
        compat.ThreadPoolExecutor,
        futuretask.DirectExecutor,
        futuretask.ThreadPerTaskExecutor,
        futuretask.LoopExecutor,
        lambda: futuretask.ExecutorAdapter(futuretask.DirectExecutor()),
    ],
)
def test_a_subclass_is_free_to_use_any_private_name_that_the_stdlib_leaves_free(make):
    private = {name for name in dir(make()) if re.match("_(?!ft_)[a-z]", name)}
    assert private <= set(STDLIB_NAMES.split())


def test_the_types_that_users_see_in_mypy(tmp_path):
    command = ["-m", "mypy", "--strict", "--cache-dir", tmp_path, "tests/typed_use.py"]
    result = finish(start_python(*command, cwd=ROOT, env=os.environ | {"MYPYPATH": "src"}))
    assert result.returncode == 0, result.stdout


def test_the_types_that_users_see_in_pyright():
    command = ["-m", "pyright", "--outputjson", "--pythonpath", sys.executable]
    result = finish(start_python(*command, "tests/typed_use.py", cwd=ROOT))
    report = json.loads(result.stdout)
    assert (report["generalDiagnostics"], report["summary"]["filesAnalyzed"]) == ([], 1)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_example_runs_on_a_base_install_outside_the_checkout(tmp_path, source):
    def run(*command, cwd=tmp_path):
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("GIT_", "PYTHONP"))}
        return subprocess.check_output(command, cwd=cwd, env=environment, text=True)

    project = tmp_path / "project"
    shutil.copytree(ROOT / "src", project / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, project)
        (requirement,) = tmp_path.glob("*.whl")
    elif shutil.which("git") is None:
        pytest.skip("git is not installed")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
        for arguments in (
            ["init"],
            ["add", "."],
            [*author, "commit", "--no-gpg-sign", "-m", "All"],
        ):
            run("git", *arguments, cwd=project)
        requirement = f"git+{project.as_uri()}"

    run(sys.executable, "-m", "venv", "env")
    python = tmp_path / ("env/Scripts/python.exe" if WINDOWS else "env/bin/python")
    run(python, "-m", "pip", "install", "--quiet", requirement)
    shutil.rmtree(project)
    installed = Path(run(python, "-c", "import futuretask; print(futuretask.__path__[0])").strip())
    assert installed.is_relative_to(tmp_path.resolve()) and (installed / "py.typed").exists()
    assert (installed / "_bridges/awaiting.pyi").exists()
    assert (installed.parent / f"futuretask-{futuretask.__version__}.dist-info").exists()
    (tmp_path / "data").mkdir()
    (tmp_path / "data/empty").touch()
    example = shutil.copy(ROOT / "examples/checksum_tree.py", tmp_path)
    empty = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
    assert run(python, example, "data") == f"{empty}  data{os.sep}empty\n"
