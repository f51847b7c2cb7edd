"""An echo peer on websockets: `websockets_echo.py COMPRESSION [URL]`, as tests/interop/peer.rs describes."""

import asyncio
import contextlib
import json
import sys
from typing import Any

from websockets.asyncio.client import connect
from websockets.asyncio.connection import Connection
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed
from websockets.extensions.permessage_deflate import ClientPerMessageDeflateFactory, ServerPerMessageDeflateFactory


async def echo(socket: Connection) -> None:
    # Any close code but 1000 and 1001 raises.
    with contextlib.suppress(ConnectionClosed):
        async for message in socket:
            if isinstance(message, bytes):
                half = len(message) // 2
                await socket.send([message[:half], message[half:]])
            elif message == "ping":
                await (await socket.ping("hello"))
                await socket.send("pong hello")
            elif message == "close":
                await socket.close(4001, "asked to")
            else:
                await socket.send(message)
    print(f"closed {socket.close_code} {socket.close_reason}", flush=True)


async def main(compression: dict[str, Any] | None, url: str | None = None) -> None:
    options: dict[str, Any] = {"compression": None, "max_size": None}
    if compression is not None:
        factory = ClientPerMessageDeflateFactory if url else ServerPerMessageDeflateFactory
        extension = factory(
            server_no_context_takeover=compression["no_takeover"],
            client_no_context_takeover=compression["no_takeover"],
            server_max_window_bits=compression["server_bits"],
            # A client that passes True lets the server choose.
            client_max_window_bits=compression["client_bits"] or (True if url else None),
        )
        options["extensions"] = [extension]
    if url:
        async with connect(url, proxy=None, **options) as socket:
            await echo(socket)
    else:
        async with serve(echo, "127.0.0.1", 0, **options) as server:
            print(next(iter(server.sockets)).getsockname()[1], flush=True)
            await server.serve_forever()


asyncio.run(main(json.loads(sys.argv[1]), *sys.argv[2:]))
