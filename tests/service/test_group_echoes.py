"""A group drops only those `CancellationError`s that it has caused itself."""

import pickle

import pytest

from futuretask import CancellationError, FutureTask, sleep


def error_of(task):
    try:
        task.result()
    except CancellationError as error:
        return error.with_traceback(None)


def error_of_a_task_that_is_gone():
    task = FutureTask(int)
    task.cancel()
    return error_of(task)


def test_an_unrelated_error_is_raised_though_a_task_of_the_group_has_the_id_of_its_task(pool):
    for _ in range(50):  # The next task is likely to be put where the last one was freed.
        with pytest.raises(CancellationError), pool.task_group() as group:
            error = error_of_a_task_that_is_gone()
            group.submit(sleep, 3600)
            raise error


def test_the_error_of_a_task_that_another_group_has_cancelled_is_no_echo(pool):
    with pool.task_group() as first:
        task = first.submit(sleep, 3600)
        first.cancel()
    with pytest.raises(CancellationError), pool.task_group() as second:
        second.submit(sleep, 3600)
        second.cancel()
        task.result()


def test_the_error_of_a_task_that_the_group_has_cancelled_is_dropped(pool):
    with pool.task_group() as group:
        task = group.submit(sleep, 3600)
        group.cancel()
        task.result()
    assert task.cancelled()


def test_the_error_can_still_cross_processes():
    error = error_of_a_task_that_is_gone()
    assert pickle.loads(pickle.dumps(error)).args == error.args
