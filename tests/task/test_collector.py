"""A collection can start at any allocation, and run a finalizer in the middle of our work."""

from support import output_of


def test_a_finalizer_that_runs_as_a_task_ends_loses_no_waiter():
    """On Python 3.11, one that changes a dict in the middle of `dict.copy` spoils the copy."""
    assert output_of("""
        import gc

        class Garbage:
            def __init__(self, action):
                self.cycle, self.action = self, action

            def __del__(self):
                self.action()

        no_spare_dicts = []
        for threshold in range(-5, 30):
            task = FutureTask(int)
            dropped, kept = as_completed([task]), as_completed([task])
            gc.collect()
            gc.disable()
            Garbage(dropped.close)
            no_spare_dicts += [{} for _ in range(200)]
            gc.set_threshold(gc.get_count()[0] + threshold)
            gc.enable()
            task.run()
            assert list(kept) == [task]
        print("ended")
    """) == ["ended"]
