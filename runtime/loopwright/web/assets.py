"""The page's own files, and plotly.js from the plotly wheel."""

import hashlib
from functools import cache
from importlib import resources

from starlette.requests import Request
from starlette.responses import Response

from loopwright.web.replies import Packed, Refusal
from loopwright.web.workers import Lane

PLOTLY = "plotly.min.js"
MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_FOLDER = resources.files("loopwright.web").joinpath("static")


class Assets:
    def __init__(self) -> None:
        self._names = {PLOTLY, *(file.name for file in _FOLDER.iterdir() if _suffix(file.name) in MEDIA_TYPES)}
        self._lane = Lane("downloads", at_once=1, waiting=256)

    async def serve(self, request: Request) -> Response:
        name = request.path_params.get("name", "index.html")
        if name not in self._names:
            raise Refusal(404, "there is no such file")
        packed, tag = await self._lane.run(lambda: _load(name))
        headers = {
            "etag": tag,
            "cache-control": "no-cache",
        }  # kept, but asked about each time: an upgrade shows at once
        if request.headers.get("if-none-match") == tag:
            return Response(status_code=304, headers=headers)
        return packed.reply(request, headers)


@cache
def _load(name: str) -> tuple[Packed, str]:
    if name == PLOTLY:
        from plotly.offline import get_plotlyjs

        body = get_plotlyjs().encode()
    else:
        body = _FOLDER.joinpath(name).read_bytes()
    return Packed.of(body, MEDIA_TYPES[_suffix(name)]), f'W/"{hashlib.sha256(body).hexdigest()[:16]}"'


def _suffix(name: str) -> str:
    return name.rpartition(".")[2]
