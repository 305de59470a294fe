"""Uses the hooks beside another library's patches, and prints each check that passed.

Arguments: the library, whether it patches "before" or "after" the hooks are installed, and the
calls to interrupt.
"""

import faulthandler
import sys
from importlib import import_module

GUARD, LONG = 60, 600
library, when, *names = sys.argv[1:]
faulthandler.dump_traceback_later(GUARD, exit=True)


def patch_with_sentry():
    from unittest import mock

    import sentry_sdk
    from sentry_sdk.transport import Transport

    class Nowhere(Transport):
        def capture_envelope(self, envelope):
            pass

    options = {"traces_sample_rate": 1, "auto_enabling_integrations": False}
    sentry_sdk.init("http://key@127.0.0.1/1", transport=Nowhere, **options)

    def check():
        start_span = sentry_sdk.start_span
        with start_span(name="test"), mock.patch("sentry_sdk.start_span", wraps=start_span) as spy:
            subprocess.check_output([sys.executable, "-S", "-c", ""])
        assert "subprocess.wait" in str(spy.mock_calls)
        assert "subprocess.communicate" in str(spy.mock_calls)
        sentry_sdk.set_tag("seen", "yes")
        assert on_a_thread(lambda: sentry_sdk.get_isolation_scope()._tags) == {"seen": "yes"}

    return check


def patch_with_opentelemetry():
    from opentelemetry import context
    from opentelemetry.instrumentation.threading import ThreadingInstrumentor

    ThreadingInstrumentor().instrument()

    def check():
        context.attach(context.set_value("seen", "yes"))
        assert on_a_thread(lambda: context.get_value("seen")) == "yes"
        ThreadingInstrumentor().uninstrument()
        assert not hasattr(vars(threading.Thread)["start"], "_self_wrapper")
        assert on_a_thread(lambda: context.get_value("seen")) is None

    return check


def patch_with_green_threads():
    if library == "gevent":
        import_module("gevent.monkey").patch_all()
    else:
        import_module("eventlet").monkey_patch()

    def check():
        order = []
        import_module(library).spawn(order.append, "other")
        time.sleep(0.01)
        assert order == ["other"]

    return check


patch = globals().get(f"patch_with_{library}", patch_with_green_threads)
if when == "before":
    their_patches_work = patch()
ft = import_module("futuretask")
ft.interruptible(int)
if when == "after":
    their_patches_work = patch()
queue, select, selectors, socket, subprocess, threading, time = map(
    import_module, ["queue", "select", "selectors", "socket", "subprocess", "threading", "time"]
)


def on_a_thread(call):
    values = []
    thread = threading.Thread(target=lambda: values.append(call()))
    thread.start()
    thread.join()
    return values[0]


def read(timeout=None):
    sock, peer = socket.socketpair()
    with sock, peer:
        sock.settimeout(timeout)
        sock.recv(1)


def accept():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.accept()


def select_on_a_pair():
    sock, peer = socket.socketpair()
    with sock, peer:
        select.select([sock], [], [])


def wait_in_a_selector():
    sock, peer = socket.socketpair()
    with sock, peer, selectors.DefaultSelector() as selector:
        selector.register(sock, selectors.EVENT_READ)
        selector.select()


def cancel_by_a_callback():
    cancelled = threading.Event()
    with ft.interruptible(by=cancelled.set):
        cancelled.wait()


def talk():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as sock,
        listener.accept()[0] as peer,
    ):
        sock.sendall(b"hello")
        assert select.select([peer], [], [], GUARD)[0] and peer.recv(5) == b"hello"
    assert subprocess.check_output([sys.executable, "-S", "-c", "print(1)"]).strip() == b"1"
    try:
        read(0.01)
    except TimeoutError:
        return True


def start_a_thread_with_an_interrupt_pending():
    task = ft.FutureTask(ft.interruptible(lambda: task.interrupt() and on_a_thread(int) == 0))
    task.run()
    return task.result()


SLEEPER = [sys._base_executable, "-S", "-c", f"import time; time.sleep({LONG})"]
CALLS = {
    "sleep": lambda: time.sleep(LONG),
    "event": lambda: threading.Event().wait(),
    "queue": lambda: queue.Queue().get(),
    "recv": read,
    "accept": accept,
    "select": select_on_a_pair,
    "selector": wait_in_a_selector,
    "run": lambda: subprocess.run(SLEEPER),
    "check_output": lambda: subprocess.check_output(SLEEPER),
    "by": cancel_by_a_callback,
}

assert start_a_thread_with_an_interrupt_pending()
with ft.ThreadPoolExecutor(1, interruptible=True) as pool:
    assert pool.submit(talk).result(GUARD)
    for name in names:
        task = pool.submit(CALLS[name])
        time.sleep(0.03)
        while not task.interrupt():
            assert not task.done(), task.result()
            time.sleep(0.01)
        assert task.join(GUARD) and task.state is ft.State.INTERRUPTED, task.result()
        print(name, flush=True)
    pool.submit(their_patches_work).result(GUARD)
print("their patches work")
