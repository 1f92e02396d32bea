"""A small HTTP load generator for loopback. It costs far less than the servers that it measures."""

import asyncio
import re
import time
from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
import uvloop


class Result(NamedTuple):
    per_second: float
    p50_ms: float
    p99_ms: float


def load(url: str, paths: Sequence[str], key: str = "", *, connections: int = 8, duration_s: float = 4) -> Result:
    requests = cycle(
        f"GET {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\n\r\n".encode() for path in paths
    )
    latencies: list[float] = []

    async def client(deadline: float) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
        while (started := time.perf_counter()) < deadline:
            writer.write(next(requests))
            head = await reader.readuntil(b"\r\n\r\n")
            body = await reader.readexactly(int(re.findall(rb"content-length: (\d+)", head)[0]))
            assert head.startswith(b"HTTP/1.1 200"), body
            latencies.append(time.perf_counter() - started)
        writer.close()

    async def clients() -> None:
        await asyncio.gather(*(client(time.perf_counter() + duration_s) for _ in range(connections)))

    uvloop.run(clients())
    return Result(len(latencies) / duration_s, *np.percentile(latencies, [50, 99]) * 1000)
