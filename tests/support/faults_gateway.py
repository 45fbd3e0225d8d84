"""A Modbus TCP gateway on loopback that holds one connection."""

import select
import socket
import threading
from time import monotonic

from support.faults_device import Device, reframe, unframe


class OneConnection:
    """It ignores a request for a device that it lacks, and for `busy_for` seconds after that, all others too.

    A further client is turned away. For `deaf_for` seconds after a client has connected, nothing is heard.
    """

    def __init__(self, device_ids, latency=0.002, busy_for=0.0, deaf_for=0.0):
        self.devices = {device_id: Device() for device_id in device_ids}
        self.latency, self._busy_for, self._deaf_for = dict.fromkeys(device_ids, latency), busy_for, deaf_for
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.connections = self.overlaps = 0
        self.asked = []  # the device id of every request
        self.hang_up = self._ending = False
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ending = True
        self._thread.join()
        self._listener.close()

    def _serve(self):
        while not self._ending:
            if select.select([self._listener], [], [], 0.01)[0]:
                with self._listener.accept()[0] as client:
                    self.connections += 1
                    try:
                        self._talk(client)
                    except OSError:
                        continue

    def _talk(self, client):
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        deaf_until, replies = monotonic() + self._deaf_for, []
        while not self._ending:
            wait = min([0.01] + [max(at - monotonic(), 0) for at, _ in replies])
            ready = select.select([client, self._listener], [], [], wait)[0]
            if client in ready:
                if not (head := client.recv(6, socket.MSG_WAITALL)) or self.hang_up:
                    self.hang_up = False
                    return
                request = head + client.recv(head[5], socket.MSG_WAITALL)
                device_id, pdu = unframe("tcp", request)
                self.asked.append(device_id)
                self.overlaps += bool(replies)
                if monotonic() < deaf_until:
                    continue
                if device_id not in self.devices:
                    deaf_until = monotonic() + self._busy_for
                elif reply := self.devices[device_id].answer(pdu):
                    replies.append((monotonic() + self.latency[device_id], reframe("tcp", request, reply)))
            elif self._listener in ready:
                self._listener.accept()[0].close()
            for due in [reply for reply in replies if reply[0] <= monotonic()]:
                replies.remove(due)
                client.sendall(due[1])
