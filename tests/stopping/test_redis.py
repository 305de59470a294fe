"""redis-py against a real Redis, whose answers carry nothing that ties them to their question."""

import threading

import pytest
import redis
from support import GUARD, eventually, in_thread

from futuretask import interruptible


@pytest.fixture
def admin(redis_server):
    with redis.Redis.from_url(redis_server.url) as admin:
        admin.flushall()
        yield admin


@pytest.fixture
def client(redis_server):
    """A client with two connections, for which further commands wait."""
    connections = redis.BlockingConnectionPool.from_url(
        redis_server.url, max_connections=2, timeout=None, socket_timeout=None
    )
    with redis.Redis.from_pool(connections) as client:
        yield client


def blocked(admin):
    return admin.info("clients")["blocked_clients"]


def assert_has_both_connections(client, admin):
    calls = [in_thread(client.blpop, "meet") for _ in range(2)]
    eventually(lambda: blocked(admin) == 2)
    admin.rpush("meet", "met", "met")
    assert [call.result(GUARD)[1] for call in calls] == [b"met", b"met"]


def test_a_blocking_pop_ends_on_the_server_and_takes_no_later_item(client, admin, stop):
    for _ in range(3):
        stop(interruptible(lambda: client.blpop("jobs")), when=lambda: blocked(admin))
        eventually(lambda: not blocked(admin))
    admin.rpush("jobs", "job")
    assert client.lpop("jobs") == b"job"
    assert_has_both_connections(client, admin)


def test_a_subscriber_is_stopped(client, admin, stop):
    @interruptible
    def listen():
        with client.pubsub() as subscription:
            subscription.subscribe("news")
            list(subscription.listen())

    stop(listen, when=lambda: admin.pubsub_channels())
    eventually(lambda: not admin.pubsub_channels())
    assert_has_both_connections(client, admin)


def one_command(client, word):
    assert client.echo(word) == word


def a_long_answer(client, word):
    assert client.echo(word * 20_000) == word * 20_000


def a_pipeline(client, word, transaction=False):
    words = [b"%b-%d" % (word, place) for place in range(20)]
    with client.pipeline(transaction=transaction) as pipeline:
        for each in words:
            pipeline.echo(each)
        assert pipeline.execute() == words


def a_transaction(client, word):
    a_pipeline(client, word, transaction=True)


@pytest.mark.parametrize("ask", [one_command, a_long_answer, a_pipeline, a_transaction])
def test_no_command_gets_the_answer_to_another(ask, client, admin, cancel_at_random):
    over = threading.Event()

    @interruptible
    def ask_a_few_times(number):
        for turn in range(5):
            ask(client, b"%d-%d" % (number, turn))

    def keep_asking():
        while not over.is_set():
            ask(client, b"bystander")

    bystander = in_thread(keep_asking)
    try:
        for number, _ in cancel_at_random(ask_a_few_times):
            ask(client, b"after-%d" % number)
    finally:
        over.set()
    bystander.result(GUARD)
    assert_has_both_connections(client, admin)
