"""A wait in a block needs a descriptor to be woken through. Without one, it waits as before."""

import pytest
from support import needs_posix_files, output_of

pytestmark = needs_posix_files


@pytest.mark.parametrize(
    "limit", [64, 1100], ids=["none is left", "those left are too high for select"]
)
def test_select_still_times_out_and_still_sees_data(limit):
    import resource

    if 0 <= resource.getrlimit(resource.RLIMIT_NOFILE)[1] < limit:
        pytest.skip("this process may not open so many files")
    assert output_of(f"""
        import contextlib, resource, select, socket

        ours, theirs = socket.socketpair()
        pool = ThreadPoolExecutor(1, interruptible=True)
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, ({limit}, hard))
        opened = []
        with contextlib.suppress(OSError):
            while len(opened) < 1024:
                opened.append(os.dup(1))

        print(pool.submit(select.select, [ours], [], [], 0.01).result())
        threading.Timer(0.05, theirs.send, [b"x"]).start()
        print(pool.submit(select.select, [ours], [], []).result()[0] == [ours])
        for descriptor in opened:
            os.close(descriptor)
    """) == ["([], [], [])", "True"]
