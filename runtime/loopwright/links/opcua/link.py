"""The link to one OPC UA server.

A server may carry out requests in any order, and finishes a write however long ago we stopped waiting for it. So no
write is sent while an earlier one is unanswered. If the connection is given up before that, the next one takes over its
session, after which the server has to reject whatever comes over the old one.
"""

import json
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import Future, wait
from functools import partial
from time import monotonic
from typing import Any, TypeVar, cast

from asyncua import ua
from asyncua.ua.uaerrors._base import UaStatusCodeError

from loopwright.links.opcua.points import Node, parse_node
from loopwright.links.opcua.server import Server
from loopwright.links.opcua.session import Session, cause
from loopwright.links.opcua.ticket import Tickets
from loopwright.links.opcua.values import DESCRIPTION, Variable, number
from loopwright_bridge import LinkDown, LinkError, Point, WriteRefused

OPENING = 15.0  # seconds; a small PLC takes several for the handshake of a secure channel
SILENCE = 0.5  # a connection is dead when a probe has gone unanswered for this long, or for the timeout if longer
OBJECTS = "i=85"  # the branch under which a server keeps its variables
MOST_LISTED = 1000
NAMESPACES = ua.NodeId(ua.Int32(ua.ObjectIds.Server_NamespaceArray))
_FATAL = ("BadSession", "BadSecureChannel", "BadConnection", "BadTcp", "BadServerHalted", "BadShutdown")

Result = TypeVar("Result")


class OpcUaLink:
    """`longest_write` is how long a live server is given to answer, before the connection is given up all the same."""

    def __init__(self, server: Server, timeout: float, longest_write: float, tickets: Tickets) -> None:
        self._server, self._timeout, self._longest_write, self._tickets = server, timeout, longest_write, tickets
        self.notices: list[str] = []
        self._session: Session | None = None
        self._latest: dict[str, Future[Any]] = {}  # the latest read, write and probe
        self._probed_at = 0.0
        # A restarted server may have other namespaces and types, so these last for one connection.
        self._namespaces: list[str] = []
        self._ids: dict[str, ua.NodeId] = {}
        self._variables: dict[Node, Variable] = {}

    def open(self) -> None:
        session = self._session = Session(self._server, self._longest_write, self._tickets, self.notices)
        try:
            connecting = session.start(session.connect())
            if not wait([connecting], OPENING).done:
                raise LinkDown(f"cannot connect to {self._server}: it does not answer")
            connecting.result()
            (namespaces,) = self._read([(NAMESPACES, ua.AttributeIds.Value)], monotonic() + self._longest_write)
        except LinkError:
            self._end()
            raise
        self._namespaces = (namespaces.Value and namespaces.Value.Value) or []

    def read(self, points: Sequence[Point]) -> list[float | LinkError]:
        if not points:  # which a server would refuse
            return []
        nodes, deadline = cast(Sequence[Node], points), monotonic() + self._timeout
        faults = self._describe([node for node in nodes if node.written], deadline)
        for node in nodes:
            if node in self._variables and (objection := self._variables[node].objection(node)):
                faults[node] = LinkError(objection)
        results = self._read([(self._id(node.channel), ua.AttributeIds.Value) for node in nodes], deadline)
        return [faults.get(node) or number(result) for node, result in zip(nodes, results, strict=True)]

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        nodes, deadline = cast(Sequence[Node], points), monotonic() + self._timeout
        faults = self._describe(nodes, deadline)
        writes = {}
        for node, raw in zip(nodes, values, strict=True):
            if isinstance(variant := faults.get(node) or self._variables[node].encode(node, raw), LinkError):
                faults[node] = variant
            else:  # many PLCs refuse a write that has a status or a time stamp
                value = ua.DataValue(variant, None)
                writes[node] = ua.WriteValue(self._id(node.channel), ua.AttributeIds.Value, Value=value)
        causes: dict[Point, str] = {node: f"{node}: {fault}" for node, fault in faults.items()}
        if writes:
            request = ua.WriteParameters(list(writes.values()))
            statuses = self._ask("write", partial(self._connected().client.uaclient.write, request), deadline)
            for node, status in zip(writes, self._one_each(statuses, len(writes)), strict=True):
                if not status.is_good():
                    causes[node] = f"{self._server} refused the write to {node}: {status.name}"
                    del self._variables[node]  # a new program may have changed its type
        if causes:
            raise WriteRefused(causes)

    def close(self) -> None:
        """A session with a request still open is left for the next connection to take over."""
        if (session := self._session) and all(_answered(request) for request in self._latest.values()):
            wait([session.start(session.log_out())], self._timeout)
        self._end()

    def list_points(self, branch: str | None) -> list[tuple[str, str]]:
        """For `check`: the keys that name each node in a branch, and what it is."""
        try:
            parent = self._connected().client.get_node(self._id(branch or OBJECTS))
        except ValueError as error:
            raise LinkError(str(error)) from None
        deadline = monotonic() + self._longest_write
        (found,) = self._read([(parent.nodeid, ua.AttributeIds.NodeClass)], deadline)
        if isinstance(fault := number(found), LinkError):
            raise LinkError(f"{branch}: {fault}")
        children = self._ask("read", parent.get_children_descriptions, deadline)
        listed = []
        for child in children[:MOST_LISTED]:
            what = "a branch"
            if child.NodeClass == ua.NodeClass.Variable:
                described = self._read([(child.NodeId, each) for each in DESCRIPTION], monotonic() + self._timeout)
                variable, value = Variable.of(described), number(described[0])
                what = str(variable)
                if isinstance(variable, Variable):
                    shown = value if isinstance(value, LinkError) else f"{value:.7g}"
                    what = f"{variable.kind.name}, {'writable' if variable.writable else 'read-only'}: {shown}"
            if child.NodeClass != ua.NodeClass.Method:
                listed.append((f"node = {_quoted(child.NodeId.to_string())}", f"{child.DisplayName.Text}, {what}"))
        return listed + [("", f"and {len(children) - MOST_LISTED} more")] * (len(children) > MOST_LISTED)

    def _end(self) -> None:
        session, self._session = self._session, None
        self._latest, self._ids, self._variables = {}, {}, {}
        if session:
            session.end()

    def _connected(self) -> Session:
        if not self._session:
            raise LinkDown(f"{self._server} is not connected")
        return self._session

    def _id(self, text: str) -> ua.NodeId:
        """A namespace that the server does not have gives an id that it does not know."""
        if text not in self._ids:
            namespace, identifier = parse_node(text)
            if isinstance(namespace, str):
                namespace = self._namespaces.index(namespace) if namespace in self._namespaces else 0xFFFF
            self._ids[text] = ua.NodeId(cast(Any, identifier), ua.Int16(namespace))
        return self._ids[text]

    def _describe(self, nodes: Sequence[Node], deadline: float) -> dict[Node, LinkError]:
        """Learn the types that are not yet known. Returns the nodes that have none of use."""
        faults = {}
        if unknown := [node for node in nodes if node not in self._variables]:
            results = self._read([(self._id(node.channel), each) for node in unknown for each in DESCRIPTION], deadline)
            for index, node in enumerate(unknown):
                variable = Variable.of(results[index * len(DESCRIPTION) : (index + 1) * len(DESCRIPTION)])
                if isinstance(variable, LinkError):
                    faults[node] = variable
                else:
                    self._variables[node] = variable
        return faults

    def _read(self, wanted: Sequence[tuple[ua.NodeId, ua.AttributeIds]], deadline: float) -> list[ua.DataValue]:
        if not wanted:
            return []
        items = [ua.ReadValueId(node, attribute) for node, attribute in wanted]
        request = ua.ReadParameters(0, ua.TimestampsToReturn.Neither, items)
        results = self._ask("read", partial(self._connected().client.uaclient.read, request), deadline)
        return self._one_each(results, len(items))

    def _one_each(self, results: list[Result], count: int) -> list[Result]:
        if len(results or ()) != count:
            raise LinkError(f"{self._server} gave {len(results or ())} results for {count} nodes")
        return results

    def _ask(self, kind: str, call: Callable[[], Coroutine[Any, Any, Result]], deadline: float) -> Result:
        """Make a request, once the last of its kind has been answered."""
        if (earlier := self._latest.get(kind)) and not _answered(earlier):
            self._await(earlier, deadline, f"has yet to answer an earlier {kind}, and no other is sent until it has")
            if not _answered(earlier):
                raise self._failure(earlier.exception())
        request = self._connected().start(call())
        self._latest[kind] = request
        self._await(request, deadline, f"did not answer a {kind} within {self._timeout:g} s")
        if error := request.exception():
            raise self._failure(error)
        return request.result()

    def _await(self, request: Future[Any], deadline: float, complaint: str) -> None:
        """Whether a server is slow or the connection is dead, only a probe can tell."""
        if wait([request], max(deadline - monotonic(), 0)).done:
            return
        session, probe = self._connected(), self._latest.get("probe")
        if not probe or _answered(probe):
            self._latest["probe"], self._probed_at = session.start(session.probe()), monotonic()
        elif monotonic() - self._probed_at >= max(SILENCE, self._timeout):
            raise LinkDown(f"lost {self._server}: it does not answer")
        raise LinkError(f"{self._server} {complaint}")

    def _failure(self, error: BaseException | None) -> LinkError:
        assert error
        if _is_refusal(error):
            return LinkError(f"{self._server} refused the request: {cause(error)}")
        return LinkDown(f"lost {self._server}: {cause(error)}")


def _is_refusal(error: BaseException) -> bool:
    return isinstance(error, UaStatusCodeError) and not cause(error).startswith(_FATAL)


def _answered(request: Future[Any]) -> bool:
    return request.done() and ((error := request.exception()) is None or _is_refusal(error))


def _quoted(text: str) -> str:
    """As TOML has it. The ids of a Siemens PLC have double quotes in them."""
    return f"'{text}'" if '"' in text and "'" not in text else json.dumps(text, ensure_ascii=False)
