"""A small HTTP load generator for loopback. It costs far less than the servers that it measures."""

import asyncio
import gc
import re
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import orjson
import uvloop

_CONTENT_LENGTH = re.compile(rb"content-length: (\d+)")


class Result(NamedTuple):
    per_second: float
    p50_ms: float
    p99_ms: float

    @classmethod
    def of(cls, latencies_s: Sequence[float], duration_s: float) -> Self:
        p50_ms, p99_ms = np.percentile(latencies_s, [50, 99]) * 1000
        return cls(len(latencies_s) / duration_s, p50_ms, p99_ms)


def get(path: str, key: str = "") -> bytes:
    return f"GET {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\n\r\n".encode()


def post(path: str, body: object, key: str = "") -> bytes:
    content = orjson.dumps(body)
    headers = f"Authorization: Bearer {key}\r\nContent-Type: application/json\r\nContent-Length: {len(content)}"
    return f"POST {path} HTTP/1.1\r\nHost: x\r\n{headers}\r\n\r\n".encode() + content


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def open(cls, url: str) -> Self:
        return cls(*await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2])))

    async def ask(self, request: bytes, expected: bytes = b"") -> None:
        """The answer must be a 200 that holds the expected text."""
        self._writer.write(request)
        head = await self._reader.readuntil(b"\r\n\r\n")
        body = await self._reader.readexactly(int(_CONTENT_LENGTH.findall(head)[0]))
        assert head.startswith(b"HTTP/1.1 200"), body
        assert expected in body, body

    def close(self) -> None:
        self._writer.close()


def load(
    url: str, requests: Iterator[bytes], *, expected: bytes = b"", connections: int = 8, duration_s: float = 4
) -> Result:
    """Each connection sends its next request as soon as it has an answer."""
    latencies_s: list[float] = []

    async def client(deadline_s: float) -> None:
        connection = await Connection.open(url)
        while (started_s := time.perf_counter()) < deadline_s:
            await connection.ask(next(requests), expected)
            latencies_s.append(time.perf_counter() - started_s)
        connection.close()

    async def clients() -> None:
        await asyncio.gather(*(client(time.perf_counter() + duration_s) for _ in range(connections)))

    gc.freeze()  # or a full collection in this process would count as the server's latency
    uvloop.run(clients())
    return Result.of(latencies_s, duration_s)
