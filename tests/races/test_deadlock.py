"""The deadlock check against threads that are just starting, or just ending, a wait."""

from races.stand_ins import Event, settle

from futuretask import CancellationError, DeadlockError, FutureTask, Interrupted, ThreadPoolExecutor


class TwoTasks:
    def __init__(self):
        self.first, self.second = FutureTask(self.first_body), FutureTask(self.second_body)


def run_first(s):
    s.first.run()


def run_second(s):
    s.second.run()


class Circle(TwoTasks):
    def first_body(self):
        return is_refused(self.second)

    def second_body(self):
        return is_refused(self.first)


def is_refused(task):
    try:
        task.join()
    except DeadlockError:
        return True
    return False


def test_of_two_tasks_that_wait_on_each_other_one_is_refused(explore):
    def check(s):
        return s.first.result(0), s.second.result(0)

    endings = explore(Circle, [run_first, run_second], check, 2, within=["deadlock"])
    assert endings == {(True, False), (False, True)}


def test_a_wait_for_a_task_that_is_being_refused_is_not_refused_too(explore):
    def wait_from_outside(s):
        outsider = FutureTask(is_refused, s.first)
        outsider.run()
        assert not outsider.result(0), "one deadlock was reported to two threads"

    def check(s):
        return s.first.result(0), s.second.result(0)

    threads = [run_first, run_second, wait_from_outside]
    endings = explore(Circle, threads, check, detours=1, within=["deadlock"])
    assert endings == {(True, False), (False, True)}


class Handshake(TwoTasks):
    """The second task ends the wait of the first, and then waits for the first."""

    def __init__(self):
        super().__init__()
        self.first_started, self.second_started = Event(), Event()

    def first_body(self):
        self.first_started.set()
        self.second_started.wait()
        try:
            self.second.get()
        except (Interrupted, CancellationError):
            pass

    def second_body(self):
        self.second_started.set()
        self.end_the_wait()
        self.refused = is_refused(self.first)


def nobody_was_refused(s):
    s.first.result(0)
    assert not s.refused


def test_a_thread_whose_goal_is_reached_does_not_count_as_stuck(explore):
    class ByCancel(Handshake):
        def end_the_wait(self):
            self.second.cancel(False)

    explore(ByCancel, [run_first, run_second], nobody_was_refused)


def test_a_thread_that_is_interrupted_does_not_count_as_stuck(explore):
    class ByInterrupt(Handshake):
        def end_the_wait(self):
            self.first_started.wait()
            self.first.interrupt()

    explore(ByInterrupt, [run_first, run_second], nobody_was_refused)


class Nested:
    """A task of a pool of two is about to submit another, and to wait for it."""

    def __init__(self):
        self.pool = ThreadPoolExecutor(2, "worker")
        self.gate = Event()
        self.outer = self.pool.submit(self.outer_body)
        settle()
        self.gate.set()

    def outer_body(self):
        self.gate.wait()
        return self.pool.submit(int).result()


def test_a_wait_for_a_task_that_a_new_worker_is_taking_is_not_refused(explore):
    def submit(s):
        s.pool.submit(int)

    assert explore(Nested, [submit], lambda s: s.outer.result(0), detours=1) == {0}


def test_a_wait_for_a_task_whose_submitter_is_yet_to_start_a_worker_is_not_refused(explore):
    class WaitingForAnother(Nested):
        def outer_body(self):
            self.inner = FutureTask(int)
            self.gate.wait()
            return is_refused(self.inner)

    def execute(s):
        s.pool.execute(s.inner)

    endings = explore(WaitingForAnother, [execute], lambda s: s.outer.result(0), within=["pool"])
    assert endings == {False}


def test_a_wait_that_shrinking_makes_hopeless_is_refused(explore):
    def shrink(s):
        s.pool.resize(1)

    def check(s):
        assert s.outer.done(), "it waits for ever"
        return type(s.outer.exception())

    assert explore(Nested, [shrink], check, detours=1) == {type(None), DeadlockError}
