"""Whatever a real signal's handler raises, in whichever call, the executor stays usable."""

import os
import signal

import pytest
from faults import signal_storm
from support import finish, needs_posix_signals, output_of, start_python, start_script

pytestmark = needs_posix_signals


@pytest.mark.parametrize("executor", signal_storm.EXECUTORS)
def test_an_executor_survives_a_handlers_exception_in_any_call(executor):
    # coverage.py takes its own lock with `with`, which such a signal can leave held on 3.14.
    unmeasured = {name: text for name, text in os.environ.items() if "COVERAGE" not in name}
    result = finish(start_python(signal_storm.__file__, executor, env=unmeasured))
    last_line = result.stdout.splitlines()[-1:]
    assert (last_line, result.returncode, result.stderr) == (["survived"], 0, ""), result.stderr


@pytest.mark.parametrize(
    "call", ["pool.is_terminated()", "pool.stats()", "pool.submit(int).cancel()"]
)
def test_one_ctrl_c_ends_a_program_that_polls(call):
    process = start_script(f"""
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(sleep, None)
            print("ready", flush=True)
            while True:
                {call}
    """)
    assert process.stdout.readline() == "ready\n"
    process.send_signal(signal.SIGINT)
    result = finish(process)
    assert result.returncode == -signal.SIGINT and result.stderr.endswith("KeyboardInterrupt\n")


def test_an_exit_from_a_sigterm_handler_finishes_the_accepted_tasks():
    source = """
        import signal

        def stop(*_):
            sys.exit()

        def produce(pool, tasks):
            pool.submit(signal.pthread_kill, threading.main_thread().ident, signal.SIGTERM)
            for _ in range(1_000_000):
                tasks.append(pool.submit(int))

        signal.signal(signal.SIGTERM, stop)
        sys.unraisablehook = lambda unraisable: None
        sys.setswitchinterval(1e-4)
        for _ in range(100):
            tasks = []
            try:
                with ThreadPoolExecutor(2) as pool:
                    produce(pool, tasks)
            except SystemExit:
                pass
            assert pool.is_terminated() and all(task.result(0) == 0 for task in tasks)
        print("survived")
    """
    assert output_of(source) == ["survived"]
