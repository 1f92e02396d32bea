"""The baselines for HTTP: FastAPI routes that read a patient's last 36 rows or insert one.

They have no key, log or model, and their table is a copy of `readings` that is not partitioned.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Any

from fastapi import FastAPI
from psycopg_pool import AsyncConnectionPool
from pydantic import BaseModel

pool = AsyncConnectionPool(os.environ["BARE_URL"], min_size=8, kwargs={"autocommit": True}, open=False)
_LAST_36 = "SELECT time, glucose_mg_dl FROM plain_readings WHERE patient_id = %s ORDER BY time DESC LIMIT 36"
_INSERT = "INSERT INTO plain_readings VALUES (%s, %s, %s, 0)"


class Reading(BaseModel):
    time: datetime
    glucose: float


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


@app.post("/rows/{patient_id}")
async def add_row(patient_id: int, reading: Reading) -> dict[str, int]:
    async with pool.connection() as connection:
        await connection.execute(_INSERT, [patient_id, reading.time, reading.glucose])
    return {"stored": 1}
