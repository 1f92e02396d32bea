"""The baseline for HTTP: a FastAPI route that reads a patient's last 36 rows, with no key, log or model."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI
from psycopg_pool import AsyncConnectionPool

pool = AsyncConnectionPool(os.environ["BARE_URL"], min_size=8, kwargs={"autocommit": True}, open=False)
_LAST_36 = "SELECT time, glucose_mg_dl FROM readings WHERE patient_id = %s ORDER BY time DESC LIMIT 36"


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    async with pool:
        yield


app = FastAPI(lifespan=lifespan)


@app.get("/readyz")
async def ready() -> None:
    return None


@app.get("/rows/{patient_id}")
async def rows(patient_id: int) -> list[tuple[Any, ...]]:
    async with pool.connection() as connection:
        return await (await connection.execute(_LAST_36, [patient_id])).fetchall()
