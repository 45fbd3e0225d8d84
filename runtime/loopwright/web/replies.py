"""Answers: JSON, refusals, and bodies that many requests share."""

import gzip
import json
from dataclasses import dataclass
from typing import Any, Self

from starlette.requests import Request
from starlette.responses import Response

from loopwright.plain import finite

JSON = "application/json"
NO_STORE = {"cache-control": "no-store"}


class Refusal(Exception):
    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def encode(value: Any) -> bytes:
    return json.dumps(finite(value), separators=(",", ":"), allow_nan=False).encode()


def reply(value: Any, status: int = 200) -> Response:
    return Response(encode(value), status, NO_STORE, JSON)


def refusal_reply(refusal: Refusal) -> Response:
    response = reply({"error": str(refusal)}, refusal.status)
    if refusal.status == 401:
        response.headers["www-authenticate"] = "Bearer"
    return response


@dataclass(frozen=True)
class Packed:
    """A large body, compressed once for all who ask."""

    plain: bytes
    zipped: bytes
    media_type: str

    @classmethod
    def of(cls, body: bytes, media_type: str = JSON) -> Self:
        return cls(body, gzip.compress(body, compresslevel=3), media_type)

    def reply(self, request: Request, headers: dict[str, str] = NO_STORE) -> Response:
        headers = headers | {"vary": "accept-encoding"}
        if "gzip" in request.headers.get("accept-encoding", ""):
            return Response(self.zipped, 200, headers | {"content-encoding": "gzip"}, self.media_type)
        return Response(self.plain, 200, headers, self.media_type)
