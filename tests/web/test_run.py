import signal
import socket

import pytest

from loopwright.cli.commands.run import command
from loopwright.errors import InputError, JobError
from loopwright.web.listener import parse_address
from loopwright_sim import LinearPlant, Process
from loopwright_sim.plc import VirtualPLC
from support.commands import PATIENCE, running, wait_for, write_config
from support.web import OVEN, TOKEN, Client, web_server


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("8080", ("127.0.0.1", 8080)),
        (":8080", ("127.0.0.1", 8080)),
        ("0.0.0.0:80", ("0.0.0.0", 80)),
        ("[::1]:0", ("::1", 0)),
        ("Pi.local:65535", ("pi.local", 65535)),
    ],
)
def test_address_is_on_loopback_unless_it_names_a_host(text, address):
    assert parse_address(text) == address


@pytest.mark.parametrize("text", ["", "localhost", "a:b", "a:65536", "a:-1", "http://a:80", "::1:80", "a:80\n", "a:²"])
def test_bad_address_is_refused(text):
    with pytest.raises(InputError, match="--web: expected HOST:PORT"):
        parse_address(text)


def test_bad_further_name_is_refused():
    with pytest.raises(InputError, match="--web-name"):
        web_server(names=["*"])


@pytest.fixture
def oven(tmp_path):
    process = Process(LinearPlant([2], [30, 1], 0, output=40, pv=100), output=40)
    with VirtualPLC([process]) as plc:
        yield process, write_config(tmp_path, plc.port)


def test_busy_port_or_bad_option_is_an_error_before_any_output_is_driven(oven):
    process, config = oven
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(JobError, match="cannot listen on port"):
        command(config, web=str(taken.getsockname()[1]))
    for options in ({"web": "nonsense"}, {"tls_cert": config}, {"web": "0", "tls_cert": config}):
        with pytest.raises(InputError, match=r"--web|--tls-cert"):
            command(config, duration=0.1, **options)
    assert process.output == 40


def test_run_serves_the_contracts_routes_and_stops_safely_with_a_request_open(oven):
    process, config = oven
    with running(config, "--web", "127.0.0.1:0", env={"LOOPWRIGHT_TOKEN": TOKEN}) as run:
        web = Client(next(line for line in run.stdout if "http://" in line).split()[-1])
        assert web("GET", "/api/loops", token=None).json["loops"][0]["name"] == "oven"
        assert web("PATCH", OVEN, {"mode": "manual", "output": 77}).status == 200
        wait_for(lambda: process.output == 77)
        assert b"loopwright_output{" in web("GET", "/metrics", token=None).body
        with socket.create_connection(("127.0.0.1", web.port)) as unfinished:
            lines = f"PATCH {OVEN} HTTP/1.1", "Host: localhost", f"Authorization: Bearer {TOKEN}", "Content-Length: 9"
            unfinished.sendall("\r\n".join([*lines, "", ""]).encode())
            web.get(OVEN)
            run.send_signal(signal.SIGTERM)
            assert run.wait(PATIENCE) == 0
        printed = run.stdout.read()
    assert process.output == 3 and TOKEN not in printed and "Traceback" not in printed
