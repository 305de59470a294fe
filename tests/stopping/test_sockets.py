"""A stream socket is shut down by an interrupt. A listener and a datagram socket stay usable."""

import select
import socket
import ssl
import sys
from contextlib import ExitStack

import pytest
from support import GUARD, WINDOWS, in_thread, wait_all_threads_blocked
from support_stopping import (
    LONG,
    MOMENTS,
    blocked_in,
    in_a_block,
    interrupt_before,
    interrupt_during,
)

from futuretask import Interrupted, interruptible

FLOOD = bytes(1 << 20)
needs_a_stalled_connect = pytest.mark.skipif(
    sys.platform != "linux", reason="only Linux stalls a connect to a full backlog"
)

at_each_moment = pytest.mark.parametrize("interrupt", MOMENTS)
with_and_without_a_timeout = pytest.mark.parametrize("timeout", [None, LONG])


@pytest.fixture
def keep():
    """Closes what it is given after the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def listener(keep):
    return keep(socket.create_server(("127.0.0.1", 0)))


@pytest.fixture
def tcp(listener, keep):
    return keep(socket.create_connection(listener.getsockname())), keep(listener.accept()[0])


@pytest.fixture(scope="module")
def client_context(authority):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    return context


@pytest.fixture(scope="module")
def server_context(authority):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    return context


@pytest.fixture
def tls(tcp, keep, client_context, server_context):
    server = in_thread(lambda: server_context.wrap_socket(tcp[1], server_side=True))
    client = in_a_block(lambda: client_context.wrap_socket(tcp[0], server_hostname="127.0.0.1"))
    return keep(client), keep(server.result(GUARD))


@pytest.fixture(params=["tcp", "tls"])
def pair(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def udp(keep):
    sock = keep(socket.socket(type=socket.SOCK_DGRAM))
    sock.bind(("127.0.0.1", 0))
    return sock


def read_file(sock):
    with sock.makefile("rb") as file:
        return file.read()


def flood(send):
    while True:
        send(FLOOD)


def read_to_the_end(peer):
    peer.settimeout(GUARD)
    try:
        while peer.recv(len(FLOOD)):
            pass
    except (ConnectionError, ssl.SSLError):
        pass  # That is an end too. A timeout is not.


STREAM_CALLS = {
    "recv": lambda sock: sock.recv(1),
    "recv_into": lambda sock: sock.recv_into(bytearray(1)),
    "makefile": read_file,
    "send": lambda sock: flood(sock.send),
    "sendall": lambda sock: flood(sock.sendall),
}


@at_each_moment
@with_and_without_a_timeout
@pytest.mark.parametrize("call", STREAM_CALLS.values(), ids=STREAM_CALLS)
def test_a_call_on_a_stream_raises_and_the_socket_is_shut_down(pair, call, timeout, interrupt):
    sock, peer = pair
    sock.settimeout(timeout)
    interrupt(lambda: call(sock))
    read_to_the_end(peer)
    assert sock.gettimeout() == timeout
    for later in STREAM_CALLS.values():
        with pytest.raises(ConnectionAbortedError, match="Connect again"):
            later(sock)


@at_each_moment
@with_and_without_a_timeout
def test_sendfile_is_cut(pair, tmp_path, timeout, interrupt):
    sock, peer = pair
    sock.settimeout(timeout)
    (tmp_path / "file").write_bytes(FLOOD)
    with open(tmp_path / "file", "rb") as file:
        interrupt(lambda: flood(lambda _: (file.seek(0), sock.sendfile(file))))
    read_to_the_end(peer)


def test_a_cut_socket_is_readable_so_that_a_pool_drops_it(pair):
    sock, _ = pair
    interrupt_during(lambda: sock.recv(1))
    for reader in (sock, sock.fileno()):
        assert select.select([reader], [], [], 0) == ([reader], [], [])


@at_each_moment
def test_half_of_the_data_never_passes_for_all_of_it(pair, interrupt):
    sock, peer = pair
    peer.sendall(b"the first half")
    interrupt(lambda: read_file(sock))
    with pytest.raises(ConnectionAbortedError):
        read_file(sock)


@pytest.mark.parametrize("sharer", [read_file, interruptible(read_file)], ids=["outside", "inside"])
def test_the_cut_is_no_end_of_data_for_a_thread_that_shares_the_socket(pair, sharer):
    sock, peer = pair
    peer.sendall(b"the first half")
    reader = blocked_in(lambda: sharer(sock))
    interrupt_before(lambda: sock.sendall(b"x"))
    peer.close()  # On Windows, only this wakes the reader.
    assert isinstance(reader.exception(GUARD), OSError)


@at_each_moment
def test_a_cut_handshake_closes_its_socket(tcp, client_context, interrupt):
    options = {"server_hostname": "127.0.0.1", "do_handshake_on_connect": False}
    with client_context.wrap_socket(tcp[0], **options) as sock:
        interrupt(sock.do_handshake)
        assert sock.fileno() == -1


@needs_a_stalled_connect
@at_each_moment
@with_and_without_a_timeout
@pytest.mark.parametrize("method", ["connect", "connect_ex"])
def test_a_cut_connect_closes_its_socket(listener, keep, method, timeout, interrupt):
    listener.listen(0)
    keep(socket.create_connection(listener.getsockname()))
    sock = keep(socket.socket())
    sock.settimeout(timeout)
    interrupt(lambda: getattr(sock, method)(listener.getsockname()))
    assert sock.fileno() == -1


@needs_a_stalled_connect
def test_without_an_interrupt_a_connect_times_out_as_before(listener, keep):
    listener.listen(0)
    keep(socket.create_connection(listener.getsockname()))

    def connect(method):
        with socket.socket() as sock:
            sock.settimeout(0.02)
            return getattr(sock, method)(listener.getsockname())

    assert in_a_block(lambda: connect("connect_ex")) == connect("connect_ex") != 0
    with pytest.raises(TimeoutError):
        in_a_block(lambda: connect("connect"))


@needs_a_stalled_connect
@pytest.mark.parametrize(("method", "success"), [("connect", None), ("connect_ex", 0)])
def test_a_unix_socket_waits_for_room_in_the_backlog_and_can_then_be_cut(keep, method, success):
    listener, first, sock = (keep(socket.socket(socket.AF_UNIX)) for _ in range(3))
    listener.bind("")  # Linux picks a name that is in no directory.
    listener.listen(0)
    assert in_a_block(lambda: getattr(first, method)(listener.getsockname())) == success
    connecting = blocked_in(interruptible(lambda: getattr(sock, method)(listener.getsockname())))
    keep(listener.accept()[0])
    assert connecting.result(GUARD) == success
    peer = keep(listener.accept()[0])
    interrupt_during(lambda: sock.recv(1))
    assert peer.recv(1) == b""


def test_a_worker_that_waits_its_turn_at_a_listener_times_out(listener):
    first = blocked_in(interruptible(listener.accept))
    listener.settimeout(0.02)
    with pytest.raises(TimeoutError):
        in_a_block(listener.accept)
    assert first.interrupt() and isinstance(first.result(GUARD), Interrupted)


@at_each_moment
@with_and_without_a_timeout
def test_a_listener_stays_usable(listener, keep, timeout, interrupt):
    listener.settimeout(timeout)
    interrupt(listener.accept)
    client = keep(socket.create_connection(listener.getsockname()))
    connection, address = in_a_block(listener.accept)
    assert keep(connection).gettimeout() is None and address == client.getsockname()


def test_workers_that_share_a_listener_can_all_be_stopped(listener, keep):
    tasks = [blocked_in(interruptible(listener.accept)) for _ in range(3)]
    keep(socket.create_connection(listener.getsockname()))
    keep(tasks[0].result(GUARD)[0])
    wait_all_threads_blocked(*tasks[1:])
    for task in reversed(tasks[1:]):
        task.interrupt()
        assert isinstance(task.result(GUARD), Interrupted)


@at_each_moment
@with_and_without_a_timeout
@pytest.mark.parametrize("method", ["recv", "recvfrom"])
def test_a_datagram_socket_stays_usable(udp, method, timeout, interrupt):
    udp.settimeout(timeout)
    interrupt(lambda: getattr(udp, method)(9))
    udp.sendto(b"later", udp.getsockname())
    assert in_a_block(lambda: udp.recv(9)) == b"later"


def test_only_the_socket_in_use_is_cut_and_a_finally_clause_can_use_another(tcp, keep):
    other, its_peer = map(keep, socket.socketpair())

    def body():
        other.sendall(b"hello ")
        try:
            tcp[0].recv(1)
        finally:
            other.sendall(b"goodbye")
            other.shutdown(socket.SHUT_WR)

    interrupt_during(body)
    assert read_file(its_peer) == b"hello goodbye"


def test_without_an_interrupt_data_goes_through(pair):
    sock, peer = pair
    peer.sendall(b"!")  # To close with TLS session tickets unread would reset the connection.
    assert in_a_block(lambda: sock.recv(1)) == b"!"
    reader = in_thread(interruptible(read_file), peer)
    in_a_block(lambda: sock.sendall(FLOOD * 8))
    sock.close()
    assert reader.result(GUARD) == FLOOD * 8


def test_without_an_interrupt_a_stream_times_out_as_before(pair):
    sock, _ = pair
    sock.settimeout(0.01)
    for call in STREAM_CALLS.values():
        with pytest.raises(TimeoutError):
            in_a_block(lambda call=call: call(sock))
        assert sock.gettimeout() == 0.01


def test_without_an_interrupt_accept_and_datagrams_time_out_as_before(listener, udp):
    for sock, call in [(listener, listener.accept), (udp, lambda: udp.recv(1))]:
        for timeout, error in [(0.01, TimeoutError), (0, BlockingIOError)]:
            sock.settimeout(timeout)
            with pytest.raises(error):
                in_a_block(call)


@pytest.mark.skipif(WINDOWS, reason="Windows takes seconds to refuse a connection")
def test_without_an_interrupt_a_refusal_is_the_same_error(keep):
    deaf = keep(socket.socket())
    deaf.bind(("127.0.0.1", 0))
    address = deaf.getsockname()
    with pytest.raises(ConnectionRefusedError) as outside:
        socket.create_connection(address)
    with pytest.raises(ConnectionRefusedError) as inside:
        in_a_block(lambda: socket.create_connection(address))
    assert inside.value.args == outside.value.args
    assert in_a_block(lambda: keep(socket.socket()).connect_ex(address)) == outside.value.errno
