"""What a request may carry, and reading it within bounds."""

import asyncio
import json
from collections.abc import Iterable
from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import unquote

from pydantic import Field, ValidationError
from starlette.requests import ClientDisconnect, Request

from loopwright.config.base import Positive, Section
from loopwright.config.document import describe
from loopwright.errors import InputError
from loopwright.web.replies import Refusal

MAX_BODY = 4096  # bytes; the largest proper body has about 200
BODY_WAIT = 10.0
MAX_OPERATOR = 40  # characters
Moment = Annotated[float, Field(ge=0, le=1e11)]  # seconds since 1970, which rules out a time in milliseconds

Shape = TypeVar("Shape", bound=Section)


class Change(Section):
    setpoint: float | None = None
    mode: Literal["auto", "manual"] | None = None
    output: float | None = None
    acknowledge: bool = False


class Test(Section):
    amplitude: Positive | None = None
    setpoint: float | None = None
    timeout: Positive | None = None


class Wish(Section):
    rule: str | None = None
    options: dict[str, Any] = Field(default={})


class Apply(Section):
    proposal: str


class RollBack(Section):
    number: int | None = None


class Span(Section):
    since: Moment | None = None
    until: Moment | None = None
    points: Annotated[int, Field(ge=2, le=4000)] = 1200


class Listing(Section):
    limit: Annotated[int, Field(ge=1, le=1000)] = 50


async def read_body(request: Request, shape: type[Shape]) -> Shape:
    """JSON whatever its Content-Type says, so that `curl -d` works. The token is what keeps other sites' forms out."""
    _validated(_unique(request.query_params.multi_items()), Section, strict=True)
    body = await _bytes(request)
    try:
        data = json.loads(body or "{}", object_pairs_hook=_unique)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise Refusal(400, f"the body is not valid JSON: {error}") from None
    if not isinstance(data, dict):
        raise InputError("the body must be a JSON object")
    return _validated(data, shape, strict=True)


def read_query(request: Request, shape: type[Shape]) -> Shape:
    return _validated(_unique(request.query_params.multi_items()), shape, strict=False)


def operator(request: Request) -> str:
    """Who is asking, for the audit trail. The address is known; a name is only what the sender says."""
    name = unquote(request.headers.get("x-operator", "").encode("latin-1")).strip()
    if len(name) > MAX_OPERATOR or not name.isprintable():
        raise InputError(f"X-Operator: expected a name of up to {MAX_OPERATOR} printable characters")
    address = request.client.host if request.client else "an unknown address"
    return f"{name} on the web at {address}" if name else f"the web client at {address}"


async def _bytes(request: Request) -> bytes:
    too_large = Refusal(413, f"the body is over the limit of {MAX_BODY} bytes")
    if int(request.headers.get("content-length", 0)) > MAX_BODY:
        raise too_large
    body = b""
    try:
        async with asyncio.timeout(BODY_WAIT):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        raise Refusal(408, f"the body did not arrive within {BODY_WAIT:g} s") from None
    return body


def _unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for key, value in pairs:
        if not key.isprintable():
            raise InputError(f"{key!r:.60}: unknown key")
        if key in data:
            raise InputError(f"{key}: given twice")
        if value is None:  # which is what JavaScript makes of NaN
            raise InputError(f"{key}: null is no value; give one, or leave the key out")
        data[key] = value
    return data


def _validated(data: dict[str, Any], shape: type[Shape], strict: bool) -> Shape:
    try:
        return shape.model_validate(data, strict=strict)
    except ValidationError as failure:
        raise InputError("; ".join(describe(failure))) from None
