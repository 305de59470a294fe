"""A post to a loop's mailbox against its drain."""

from races.stand_ins import Loop

from futuretask._waiting.mailbox import AsyncioMailbox


class DrainOnItsWay:
    def __init__(self):
        self.mailbox = AsyncioMailbox(Loop())
        self.early, self.late = self.mailbox.new_waiter(), self.mailbox.new_waiter()
        self.mailbox.post(self.early)


def test_a_post_during_a_drain_is_delivered(explore):
    def drain(s):
        try:
            s.mailbox.loop.run_until_complete(s.early)
            s.in_first_burst = s.late.done()
            s.mailbox.loop.run_until_complete(s.late)
        finally:
            s.mailbox.loop.close()

    def post(s):
        s.mailbox.post(s.late)

    def check(s):
        assert not s.mailbox._posted
        return s.in_first_burst

    assert explore(DrainOnItsWay, [drain, post], check, 3) == {True, False}
