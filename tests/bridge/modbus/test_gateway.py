"""Several links on one Modbus TCP connection, as tasks of one thread."""

import threading
from contextlib import contextmanager
from functools import partial
from time import monotonic

import pytest

from loopwright_bridge import LinkDown, LinkError, Point
from loopwright_bridge.modbus.gateway import Gateway, GatewayTransport
from loopwright_bridge.modbus.link import ModbusLink
from loopwright_bridge.modbus.request import read_request
from loopwright_bridge.modbus.tcp import TcpTransport
from loopwright_bridge.tcp_stream import TcpStream
from loopwright_bridge.waiting import Multiplexer, sleep_until
from support.boards import no_reply_needed
from support.faults_gateway import OneConnection

PV = [Point(address=0)]


@contextmanager
def linked(server, *device_ids):
    with server:
        for device_id, device in server.devices.items():
            device.tables["holding"][0] = 100 * device_id
        gateway = Gateway(TcpTransport("127.0.0.1", server.port))
        links = [ModbusLink(GatewayTransport(gateway), device_id, timeout=5) for device_id in device_ids]
        together(*(link.open for link in links))
        yield links
        for link in links:
            link.close()


def together(*jobs):
    multiplexer = Multiplexer()
    for job in jobs:
        multiplexer.spawn(job)
    multiplexer.run()


def missed(link, timeout):
    with no_reply_needed(link._reader, timeout), pytest.raises(LinkError, match="did not answer") as raised:
        link.read(PV)
    assert raised.type is LinkError


def test_the_links_share_one_connection_and_take_turns():
    with linked(server := OneConnection([1, 2, 3]), 1, 2, 3) as links:
        values = []
        together(*(lambda link=link: values.extend(link.read(PV)[0] for _ in range(5)) for link in links))
    assert values == [100, 200, 300] * 5 and server.connections == 1


def test_dead_devices_do_not_hold_up_a_live_one():
    with linked(server := OneConnection([1]), 1, 2, 3) as (live, *dead):
        live.read(PV)
        order = []

        def scan():
            order.extend(live.read(PV)[0] for _ in range(10))

        together(*(lambda link=link: order.append(missed(link, 1.0)) for link in dead), scan)
    assert order == [100] * 10 + [None] * 2 and server.connections == 1


@pytest.mark.parametrize("lost", [1, 2])
def test_a_live_device_that_has_lost_replies_does_not_queue_behind_all_the_dead_ones(lost):
    with linked(OneConnection([1]), 1, 2, 3, 4) as (live, *dead):
        live.read(PV)
        for link in dead * 3:
            missed(link, 0.002)
        for _ in range(lost):
            with pytest.raises(LinkError, match="did not answer"):
                live._transport.exchange(9, read_request(3, 0, 1), 0.002)
        order = []
        together(
            *(lambda link=link: order.append(missed(link, 0.05)) for link in dead), lambda: order.extend(live.read(PV))
        )
    assert 100 in order[:-1]


def test_a_slow_reply_that_was_passed_still_reaches_its_link_and_is_waited_for_next_time():
    with linked(server := OneConnection([1, 2]), 1, 2) as (quick, slow):
        quick.read(PV)
        server.latency[2] = 0.4
        values = []
        for _ in range(2):
            together(*(lambda link=link: values.extend(link.read(PV)) for link in (slow, quick)))
    assert values == [100, 200, 200, 100]


def test_a_gateway_that_drops_requests_while_it_waits_for_a_dead_device_is_left_to_wait():
    with linked(OneConnection([1], busy_for=0.3), 1, 2) as (live, dead):
        live.read(PV)
        together(partial(missed, dead, 0.4), partial(missed, live, 0.4))
        assert live.read(PV) == [100]
        values = []
        together(partial(missed, dead, 0.4), lambda: values.extend(live.read(PV)))
    assert values == [100]


def test_a_lost_connection_is_down_for_every_link_until_that_link_opens_it_again():
    with linked(server := OneConnection([1, 2]), 1, 2) as links:
        server.hang_up = True
        for link in links:
            with pytest.raises(LinkDown, match="lost 127"):
                link.read(PV)
            link.close()
            link.open()
        assert [link.read(PV) for link in links] == [[100], [200]]
    assert server.connections == 2


def test_a_loss_reaches_a_link_that_waits_for_an_overdue_reply():
    with linked(server := OneConnection([1]), 1, 2) as (live, dead):
        live.read(PV)

        def lose():
            while 2 not in server.asked:
                sleep_until(monotonic() + 0.001)
            server.hang_up = True
            with pytest.raises(LinkDown):
                live.read(PV)

        together(partial(pytest.raises, LinkDown, dead.read, PV), lose)


def test_closing_one_link_leaves_the_others_connected():
    with linked(server := OneConnection([1, 2]), 1, 2) as (one, two):
        one.close()
        assert two.read(PV) == [200]
        with pytest.raises(LinkDown):
            one.read(PV)
    assert server.connections == 1


def test_a_link_may_close_in_its_own_thread_while_another_is_dropping_the_connection(monkeypatch):
    with linked(server := OneConnection([1, 2]), 1, 2) as (one, two):
        closer, discard = threading.Thread(target=two.close), TcpStream.discard

        def after_the_other(stream):
            if not closer.ident:
                closer.start()
                closer.join(0.1)
            discard(stream)

        monkeypatch.setattr(TcpStream, "discard", after_the_other)
        server.hang_up = True
        with pytest.raises(LinkDown):
            one.read(PV)
        closer.join()
