"""The real program against devices with quirks, and against many of them."""

import os
import signal
from pathlib import Path

import pytest
import tomlkit

from loopwright_bridge import Point
from support.commands import running, status, wait_for
from support.faults_device import Device
from support.faults_gateway import OneConnection
from support.libmodbus import register_server, slow_devices


def write_config(folder, links):
    loops = {
        name: {
            "sample_time": 0.1,
            "setpoint": 400,
            "gains": {"kp": 1},
            "pv": {"link": name, "table": "input", "address": 0},
            "output": {"link": name, "address": 0, "limits": [0, 1000], "safe": 3},
        }
        for name in links
    }
    path = folder / "plant.toml"
    path.write_text(tomlkit.dumps({"links": links, "loops": loops}))
    return path


def tcp(port, **keys):
    return {"type": "modbus-tcp", "host": "127.0.0.1", "port": port, "timeout": 1, **keys}


def test_after_a_crash_the_safe_values_reach_a_gateway_that_has_one_connection_and_is_deaf_at_first(tmp_path):
    with OneConnection([1, 2], deaf_for=5.2) as gateway:
        links = {f"id{n}": tcp(gateway.port, device_id=n, connect_delay=5.3 * (n == 2)) for n in (1, 2, 3)}
        outputs = [device.tables["holding"] for device in gateway.devices.values()]
        with running(config := write_config(tmp_path, links)) as run:
            wait_for(lambda: all(output[0] > 3 for output in outputs))
            os.kill(status(config)["control_pid"], signal.SIGKILL)
            wait_for(lambda: all(output[0] == 3 for output in outputs))
            run.kill()
        assert gateway.connections == 2


def test_a_stop_waits_for_a_long_pause_and_needs_no_rescue(tmp_path):
    with OneConnection([1]) as gateway:
        with running(write_config(tmp_path, {"slow": tcp(gateway.port, pause=0.8)})) as run:
            run.terminate()
            assert run.wait() == 0
        assert gateway.devices[1].tables["holding"][0] == 3 and gateway.connections == 1


@pytest.mark.parametrize(("order", "ending"), [((1, 2), signal.SIGTERM), ((2, 1), signal.SIGKILL)])
def test_a_libmodbus_device_beside_a_dead_one_is_controlled_and_gets_its_safe_value(tmp_path, order, ending):
    with register_server(rtu=True) as server, server.link() as plant:
        line = {"type": "modbus-rtu", "port": server.path, "baudrate": 115200}
        config = write_config(tmp_path, {f"id{n}": line | {"device_id": n} for n in order})
        with running(config, until="auto" if order[0] == 1 else "waiting") as run:
            wait_for(lambda: any(link["errors"] > 3 for link in status(config)["links"]))
            assert status(config)["links"][order.index(1)]["up"] and plant.read([Point()])[0] > 3
            os.kill(status(config)["control_pid"], ending)
            wait_for(lambda: plant.read([Point()]) == [3], limit=10)
            run.kill()


def test_many_devices_are_served_by_one_thread_and_a_silent_one_costs_the_others_no_scan(tmp_path):
    with slow_devices(40, 0.003) as ports, OneConnection([]) as silent:
        links = {f"live{n}": tcp(port) for n, port in enumerate(ports)} | {"dead": tcp(silent.port, timeout=60)}
        with running(config := write_config(tmp_path, links)):
            wait_for(lambda: silent.asked)
            wait_for(lambda: sum(line["scans"] > 10 for line in status(config)["timing"]) == len(ports))
            assert silent.asked == [1] and {loop["state"] for loop in status(config)["loops"][:-1]} == {"auto"}
            assert len(list(Path(f"/proc/{status(config)['control_pid']}/task").iterdir())) < 10
            silent.devices[1], silent.latency[1] = Device(), 0  # so that the stop is not kept waiting
