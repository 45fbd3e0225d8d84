"""Tasks that share a thread."""

import random
import select
import socket
import struct
import threading
from contextlib import closing
from functools import partial
from time import monotonic, sleep
from unittest.mock import Mock

import pytest

from loopwright_bridge import LinkDown, waiting
from loopwright_bridge.tcp_stream import TcpStream
from loopwright_bridge.waiting import Inbox, Multiplexer, aside, sleep_until


def run(*jobs):
    multiplexer = Multiplexer()
    for job in jobs:
        multiplexer.spawn(job)
    multiplexer.run()
    return multiplexer


@pytest.fixture(autouse=True, params=[waiting._Poller, waiting._PortablePoller], ids=["native", "portable"])
def poller(request, monkeypatch):
    monkeypatch.setattr(waiting, "_Poller", request.param)


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server


def test_sleepers_wake_in_the_order_of_their_deadlines_and_never_early():
    start, woken = monotonic() + 0.05, []

    def sleeper(delay):
        sleep_until(start + delay)
        woken.append((delay, monotonic() >= start + delay))

    run(*(partial(sleeper, delay) for delay in (0.02, 0.0005, 0.01, 0.0)))
    assert woken == [(0.0, True), (0.0005, True), (0.01, True), (0.02, True)]


def test_requests_to_many_peers_are_in_flight_together(server):
    replies = []

    def answer_when_all_have_asked():
        peers = [server.accept()[0] for _ in range(20)]
        for peer, request in [(peer, peer.recv(9)) for peer in peers]:
            with peer:
                peer.sendall(request)

    def ask(number):
        with closing(TcpStream(*server.getsockname())) as stream:
            stream.open()
            stream.send(bytes([number]), monotonic() + 20)
            replies.append(stream.receive(monotonic() + 20) == bytes([number]))

    threading.Thread(target=answer_when_all_have_asked, daemon=True).start()
    run(*(partial(ask, number) for number in range(20)))
    assert replies == [True] * 20


def test_a_reply_that_came_in_time_counts_though_another_task_kept_the_thread_past_its_deadline(server):
    with closing(TcpStream(*server.getsockname())) as stream:
        stream.open()
        received, deadline = [], monotonic() + 0.1

        def busy():
            with server.accept()[0] as far:
                far.sendall(b"reply")
            while monotonic() < deadline:
                pass

        run(lambda: received.append(stream.receive(deadline)), busy)
    assert received == [b"reply"]


def test_bytes_that_nobody_waits_for_do_not_keep_the_thread_awake_and_are_not_lost(server, monkeypatch):
    selects, received, usual = [], [], Multiplexer._select
    monkeypatch.setattr(Multiplexer, "_select", lambda self: selects.append(1) or usual(self))

    def job():
        for _ in range(2):  # the second connection gets the descriptor of the first
            with closing(TcpStream(*server.getsockname())) as stream:
                stream.open()
                with server.accept()[0] as far:
                    assert stream.receive(monotonic() + 0.001) == b""
                    far.sendall(b"late")
                    sleep_until(monotonic() + 0.05)
                    received.append(stream.receive(monotonic() + 20))

    run(job)
    assert received == [b"late"] * 2 and len(selects) < 40


def test_a_slow_name_server_holds_up_no_other_task(server, monkeypatch):
    asked, look_up, order = threading.Event(), socket.getaddrinfo, []

    def slow(host, *arguments, **named):
        if not named.get("flags"):
            assert asked.wait(20)
            host = "127.0.0.1"
        return look_up(host, *arguments, **named)

    monkeypatch.setattr(socket, "getaddrinfo", slow)
    with closing(TcpStream("localhost", server.getsockname()[1])) as stream:
        run(lambda: order.append(stream.open()), lambda: (order.append("other"), asked.set()))
    assert order == ["other", True]


def test_a_refused_connection_and_an_error_from_aside_reach_the_task():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        run(
            partial(pytest.raises, LinkDown, TcpStream(*bound.getsockname()).open),
            partial(pytest.raises, ZeroDivisionError, aside, lambda: 1 / 0),
        )


@pytest.mark.parametrize("within", [run, lambda job: job()], ids=["a task", "a thread"])
def test_an_inbox_wakes_its_reader_from_another_thread(within):
    inbox, got = Inbox(), []

    def reader():
        assert not inbox.wait(monotonic() + 0.001)
        threading.Thread(target=lambda: [inbox.put(n) for n in range(500)]).start()
        got.extend(inbox.get() for _ in range(500))

    within(reader)
    assert got == list(range(500))


@pytest.fixture
def connected(server):
    """A stream and its far end. Only a stream that a task has waited on leaves its requests with the multiplexer."""
    with closing(TcpStream(*server.getsockname())) as stream:
        stream.open()
        with server.accept()[0] as far:
            far.settimeout(20)
            yield stream, far


def ask_beside(stream, request, timeout, neighbour):
    """What comes of a request, when `neighbour` gets the thread after it is made and before it is sent."""
    outcome = []

    def ask():
        stream.receive(monotonic() + 0.001)
        multiplexer.spawn(neighbour)
        try:
            outcome.append(stream.ask(request, timeout) or stream.await_reply(timeout))
        except LinkDown as error:
            outcome.append(error)

    multiplexer = Multiplexer()
    multiplexer.spawn(ask)
    multiplexer.run()
    return outcome[0]


def test_a_request_gets_its_whole_time_though_another_task_held_it_up(connected):
    stream, far = connected
    threading.Thread(target=lambda: far.sendall(far.recv(9) + (sleep(0.01) or b"!")), daemon=True).start()
    assert ask_beside(stream, b"ping", 0.5, lambda: sleep(0.55)) == b"ping!"


def test_a_request_without_a_reply_is_sent_once_and_ends_at_its_time(connected):
    stream, far = connected
    assert ask_beside(stream, b"ping", 0.05, lambda: sleep(0.02)) == b""
    assert monotonic() >= stream.asked_at + 0.05 and far.recv(99) == b"ping"


def test_a_request_that_the_kernel_takes_in_pieces_arrives_whole(connected):
    (stream, far), request = connected, random.Random(0).randbytes(16_000_000)

    def answer():
        with far.makefile("rb") as file:
            far.sendall(b"whole" if file.read(len(request)) == request else b"damaged")

    assert ask_beside(stream, request, 20, threading.Thread(target=answer, daemon=True).start) == b"whole"


def test_a_reset_just_before_a_request_is_sent_reaches_its_task(connected):
    stream, far = connected
    far.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert "Connection reset" in str(ask_beside(stream, b"ping", 20, far.close))


@pytest.mark.parametrize(("reset", "words"), [(1, "Connection reset"), (0, "closed the connection")])
def test_a_hang_up_in_place_of_a_reply_reaches_its_task(connected, reset, words):
    stream, far = connected
    far.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
    hang_up = threading.Thread(target=lambda: far.recv(9) and far.close(), daemon=True)
    assert words in str(ask_beside(stream, b"ping", 20, hang_up.start))


def test_a_request_is_sent_once_though_stray_bytes_came_before_it(server, connected):
    stream, far = connected
    with closing(TcpStream(*server.getsockname())) as other:
        other.open()
        with server.accept()[0] as other_far:
            heard = []

            def job():
                for each in (other, stream):
                    each.receive(monotonic() + 0.001)
                other_far.sendall(b"first")
                far.sendall(b"stray")
                heard.append(other.receive(monotonic() + 20))
                heard.append(stream.ask(b"ping", 20) or stream.await_reply(20))
                sleep_until(monotonic() + 0.01)

            run(job)
    assert heard == [b"first", b"stray"] and far.recv(99) == b"ping"


def after_a_close(stream, call):
    """`call`, before whose first use another thread has had time to close the stream."""
    closer = threading.Thread(target=stream.close)

    def delayed(*arguments):
        if not closer.ident:
            closer.start()
            closer.join(0.1)
        return call(*arguments)

    return delayed


def test_another_thread_may_close_a_stream_just_as_the_multiplexer_lets_go_of_it(connected, monkeypatch):
    (stream, _), poller = connected, waiting._Poller()
    delayed = Mock(wraps=poller, unregister=after_a_close(stream, poller.unregister))
    monkeypatch.setattr(waiting, "_Poller", lambda: delayed)
    monkeypatch.setattr(Multiplexer, "_select", lambda self: poller.poll(0.001))
    run(lambda: stream.receive(monotonic() + 0.001))


def test_another_thread_may_close_a_stream_just_as_the_multiplexer_goes_to_sleep(connected, monkeypatch):
    stream, _ = connected

    def job():
        stream.receive(monotonic() + 0.001)
        monkeypatch.setattr(select, "select", after_a_close(stream, select.select))
        sleep_until(monotonic() + 0.02)

    run(job)
