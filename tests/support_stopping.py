"""Ways to run a body with an interrupt, for the tests of the hooks."""

import threading

from support import GUARD, in_thread, wait_all_threads_blocked

from futuretask import FutureTask, Interrupted, interruptible, is_interrupted

LONG = 10 * GUARD


def as_a_task(body):
    """Return `body(task)`, run as `task` on this thread."""
    task = FutureTask(lambda: ending_of(lambda: body(task)))
    task.run()
    ending = task.result()
    assert not isinstance(ending, Interrupted), "the body was interrupted"
    return ending


def ending_of(call):
    """Return the value of `call()`, or the `Interrupted` that it raises."""
    try:
        return call()
    except Interrupted as interrupt:
        return interrupt


def blocked_in(call):
    """Start a task, and return it once `call` blocks. Its result is the `ending_of` the call."""
    started = threading.Event()
    task = in_thread(lambda: (started.set(), ending_of(call))[1])
    assert started.wait(GUARD)
    wait_all_threads_blocked(task)
    return task


def interrupt_during(call):
    """Interrupt `call` once it blocks in an `interruptible` block. It must raise `Interrupted`."""
    task = blocked_in(interruptible(call))
    assert task.interrupt()
    assert isinstance(task.result(GUARD), Interrupted)


def interrupt_before(call):
    """Do the same with an interrupt that is there already, which the call must also clear."""

    def body(task):
        task.interrupt()
        return ending_of(interruptible(call)), is_interrupted()

    ending, is_still_set = in_thread(as_a_task, body).result(GUARD)
    assert isinstance(ending, Interrupted) and not is_still_set


def in_a_block(call):
    """Return `call()`, made in an `interruptible` block that no interrupt comes to."""
    return as_a_task(lambda _: interruptible(call)())


MOMENTS = [interrupt_during, interrupt_before]
