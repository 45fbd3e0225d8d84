"""Tasks that share a thread."""

import socket
import threading
from contextlib import closing
from functools import partial
from time import monotonic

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
    selects, received, select = [], [], Multiplexer._select
    monkeypatch.setattr(Multiplexer, "_select", lambda self: selects.append(1) or select(self))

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
