"""What holds for every executor that runs plain functions on threads."""

import concurrent.futures
import threading

import anyio
import pytest
from support import GUARD, Gate, all_of, either, eventually, eventually_async, fail, in_thread

from futuretask import (
    DeadlockError,
    DirectExecutor,
    ExecutorAdapter,
    ExecutorService,
    FutureTask,
    Interrupted,
    LoopExecutor,
    RejectedExecutionError,
    State,
    ThreadPerTaskExecutor,
    ThreadPoolExecutor,
)


class OnlyExecute(ExecutorService):
    def __init__(self):
        pass

    def execute(self, command):
        threading.Thread(target=command).start()


THREADED = {
    "pool": lambda: ThreadPoolExecutor(1),
    "adapter": lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1)),
    "per_task": ThreadPerTaskExecutor,
    "custom": OnlyExecute,
}


@pytest.fixture(params=THREADED)
def service(request):
    service = THREADED[request.param]()
    yield service
    service.shutdown_now()
    assert service.await_termination(GUARD)


queueing = pytest.mark.parametrize("service", ["pool", "adapter"], indirect=True)


def test_execute_is_abstract():
    with pytest.raises(TypeError, match="execute"):
        ExecutorService()


@pytest.mark.parametrize("make", [*THREADED.values(), DirectExecutor])
async def test_every_way_to_submit(caller, make):
    with make() as service:
        task, called = FutureTask(int, 1), threading.Event()
        assert service.execute(task) is None
        service.execute(called.set)
        assert called.wait(GUARD) and await either(task.get()) == 1
        assert service.submit(dict, fn=1, self=2).get_sync() == {"fn": 1, "self": 2}
        assert service.submit_runnable(int).get_sync() is None
        assert service.submit_runnable(int, "result").get_sync() == "result"
        assert [task.result() for task in await either(service.invoke_all([int, str]))] == [0, ""]
        assert await either(service.invoke_any([int])) == 0
        assert await all_of(service.map(pow, [2, 3], [2, 2])) == [4, 9]
        for submit in (service.submit, service.submit_runnable, service.execute):
            if make is not OnlyExecute or submit != service.execute:
                with pytest.raises(TypeError, match="LoopExecutor"):
                    submit(anyio.sleep)
    assert service.is_shutdown() and service.is_terminated()
    with pytest.raises(RejectedExecutionError, match="cannot schedule new futures after shutdown"):
        service.submit(int)


def test_the_simple_executors_pick_their_threads():
    assert DirectExecutor().submit(threading.get_ident).get(0) == threading.get_ident()
    with ThreadPerTaskExecutor() as service:
        threads = {service.submit(threading.current_thread).get() for _ in range(3)}
    assert len(threads) == 3 and not any(thread.is_alive() for thread in threads)


async def test_new_task_for_makes_every_task(loop):
    class Special(FutureTask):
        pass

    class Service(ThreadPoolExecutor):
        def new_task_for(self, fn, /, *args, **kwargs):
            return Special(fn, *args, **kwargs)

    async with Service() as service:
        tasks = [service.submit(int), service.submit_runnable(int), await service.submit_async(int)]
        tasks += await service.invoke_all([int])
    assert [type(task) for task in tasks] == [Special] * 4


async def test_run_waits_through_the_get_async_of_a_task_subclass(loop):
    class Shouting(FutureTask):
        async def get_async(self, timeout=None):
            return (await super().get_async(timeout)).upper()

    class Service(ThreadPoolExecutor):
        def new_task_for(self, fn, /, *args, **kwargs):
            return Shouting(fn, *args, **kwargs)

    async with Service() as service:
        assert await service.run(str, "hello") == "HELLO"


def test_a_task_that_execute_refuses_does_not_delay_termination():
    class Refusing(ExecutorService):
        def execute(self, command):
            raise RejectedExecutionError

    with Refusing() as service, pytest.raises(RejectedExecutionError):
        service.submit(int)
    assert service.is_terminated()


async def test_run_gives_the_value_or_the_failure_itself(loop, service):
    assert await service.run(pow, 2, exp=3) == 8
    with pytest.raises(KeyError):
        await service.run(fail, KeyError())


async def test_a_cancelled_run_returns_at_once_and_interrupts_the_body(loop, service):
    deaf, hearing = Gate(deaf=True), Gate()
    async with anyio.create_task_group() as group:
        group.start_soon(service.run, lambda: (deaf(), hearing()))
        await eventually_async(deaf.started.is_set)
        group.cancel_scope.cancel()
    deaf.open()
    service.shutdown(wait=False)
    assert await service.await_termination(GUARD / 2)


async def test_terminated_means_that_every_body_has_left(caller, service):
    gate = Gate(deaf=True)
    task = gate.running_on(service)
    assert not service.is_shutdown()
    assert await either(service.await_termination(0)) is False
    service.shutdown(wait=False)
    task.cancel(True)
    assert service.is_shutdown() and not service.is_terminated()
    assert await either(service.await_termination(0.001)) is False
    in_thread(gate.open)
    assert await either(service.await_termination()) is True
    assert task.join_sync(0)


@queueing
def test_shutdown_lets_the_queue_drain(service):
    gate = Gate()
    tasks = [gate.running_on(service), service.submit(int)]
    service.shutdown(wait=False)
    gate.open()
    service.shutdown()
    assert [task.get(0) for task in tasks] == ["opened", 0]


@queueing
def test_cancel_futures_releases_the_stdlibs_wait_and_spares_what_runs(service):
    gate = Gate()
    running, queued = gate.running_on(service), service.submit(int)
    waiter = in_thread(concurrent.futures.wait, [queued])
    eventually(lambda: queued._waiters)
    service.shutdown(wait=False, cancel_futures=True)
    assert waiter.get(GUARD).done == {queued} and queued.cancelled()
    gate.open()
    assert running.get(GUARD) == "opened"


@queueing
@pytest.mark.parametrize("cancel", [True, False])
def test_shutdown_now_interrupts_and_hands_back(service, cancel, pool):
    running = Gate().running_on(service)
    queued = [service.submit(int, number) for number in range(4)]
    queued.pop(1).cancel()
    assert service.shutdown_now(cancel_queued=cancel) == queued
    assert service.await_termination(GUARD) and service.shutdown_now() == []
    assert running.state is State.INTERRUPTED
    assert {task.state for task in queued} == {State.CANCELLED if cancel else State.NEW}
    if not cancel:
        for task in queued:
            pool.execute(task)
        assert [task.get(GUARD) for task in queued] == [0, 2, 3]


def test_a_task_cannot_wait_for_its_own_executor_to_end(service):
    with pytest.raises(DeadlockError):
        service.submit(service.shutdown).result(GUARD)


@pytest.mark.parametrize("error", [KeyError(), SystemExit()], ids=repr)
def test_with_waits_after_an_ordinary_error(service, error):
    gate = Gate()
    with pytest.raises(type(error)), service:
        task = gate.running_on(service)
        in_thread(lambda: (eventually(service.is_shutdown), gate.open()))
        raise error
    assert task.get(0) == "opened"


@pytest.mark.parametrize(
    "error",
    [KeyboardInterrupt(), Interrupted(), BaseExceptionGroup("", [KeyError(), KeyboardInterrupt()])],
    ids=repr,
)
def test_with_stops_the_work_when_asked_to_stop(service, error):
    with pytest.raises(type(error)), service:
        task = Gate().running_on(service)
        raise error
    assert task.join(GUARD / 2) and task.state is State.INTERRUPTED


@pytest.mark.parametrize("inside", [True, False])
async def test_a_cancelled_async_with_stops_the_work(loop, service, inside):
    with anyio.CancelScope() as scope:
        async with service:
            task = Gate().running_on(service)
            scope.cancel()
            if inside:
                await anyio.sleep_forever()
    assert scope.cancelled_caught
    assert await task.join(GUARD / 2) and task.state is State.INTERRUPTED


async def test_async_with_waits_without_blocking_the_loop(loop, service):
    gate = Gate()

    async def open_late():
        await eventually_async(service.is_shutdown)
        gate.open()

    async with anyio.create_task_group() as group, service:
        task = gate.running_on(service)
        group.start_soon(open_late)
    assert task.result(0) == "opened"


def test_a_callback_on_the_executors_thread_cannot_wait_for_its_end():
    for make in (THREADED["pool"], THREADED["adapter"], LoopExecutor.in_thread):
        with make() as service:
            gate, shutdown = Gate(), FutureTask(service.shutdown)
            gate.running_on(service).add_done_callback(lambda _, run=shutdown.run: run())
            gate.open()
            assert isinstance(shutdown.exception(GUARD), DeadlockError)


@pytest.mark.parametrize("kind", ["pool", "adapter", "per_task", "direct", "loop"])
def test_a_task_whose_run_raises_fails_and_harms_nothing(kind, log):
    class Before(FutureTask):
        def run(self):
            raise KeyError

    class After(FutureTask):
        def run(self):
            super().run()
            raise SystemExit

    tasks = [Before(int), After(int), FutureTask(int)]
    with (THREADED | {"direct": DirectExecutor, "loop": LoopExecutor.in_thread})[kind]() as service:
        for task in tasks:
            service.execute(task)
    assert isinstance(tasks[0].exception(0), KeyError) and tasks[1].get(0) == tasks[2].get(0) == 0
    assert [type(error) for error in log()] == [SystemExit]


@queueing
def test_a_second_execute_that_is_rejected_does_not_undo_the_first(service):
    gate = Gate()
    gate.running_on(service)
    task = service.submit(int)
    service.shutdown(wait=False)
    with pytest.raises(RejectedExecutionError):
        service.execute(task)
    gate.open()
    assert task.get(GUARD) == 0


async def test_a_subclasses_own_shutdown_is_called_however_the_block_ends(loop):
    class Own(OnlyExecute):
        def shutdown(self, wait=True):
            calls.append(wait)

    calls = []
    with pytest.raises(KeyboardInterrupt), Own():
        raise KeyboardInterrupt
    async with Own():
        pass
    assert calls == [False, False]


def test_a_task_that_is_handed_back_during_its_execute_is_not_also_rejected():
    class StoppedMeanwhile(ExecutorService):
        def execute(self, command):
            self.handed_back = in_thread(lambda: self.shutdown_now(cancel_queued=False)).result()
            raise RejectedExecutionError("closed")

    service = StoppedMeanwhile()
    assert [service.submit(int)] == service.handed_back
