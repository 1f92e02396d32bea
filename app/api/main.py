"""Put the application together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from app import __version__
from app.api import openapi
from app.api.gate import Gate
from app.api.routes import (
    forecasts,
    health,
    hypo_risk,
    imports,
    jobs,
    meal_flags,
    meal_forecasts,
    models,
    nightscout,
    page,
    patients,
    records,
    reports,
    sensors,
)
from app.api.runtime import Runtime
from app.services.context import Context
from app.store.database import UNREACHABLE

_DESCRIPTION = """Forecasts from continuous glucose monitor data, each with its uncertainty and its model version.
Glycast is not a medical device and gives no dosing advice.

Press **Authorize** and paste a key. The examples use the simulated patient of `glycast serve --demo`."""

# Routes are matched in order, so the busiest come first.
ROUTES = (
    forecasts,
    records,
    nightscout,
    patients,
    meal_forecasts,
    meal_flags,
    hypo_risk,
    imports,
    reports,
    jobs,
    models,
    sensors,
    health,
    page,
)


def create_app(context: Context, demo_key: str | None = None) -> FastAPI:
    runtime = Runtime(context, demo_key)

    async def write_served() -> None:
        with suppress(*UNREACHABLE):  # they wait for the next round
            await asyncio.to_thread(runtime.served.flush, context.database)

    async def keep_writing_served() -> None:
        while True:
            await asyncio.sleep(1)
            await write_served()

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        await context.database.open_pool()
        writer = asyncio.create_task(keep_writing_served())
        yield
        writer.cancel()
        await write_served()
        await context.database.close_pool()

    app: FastAPI = FastAPIOffline(
        title="Glycast",
        version=__version__,
        description=_DESCRIPTION,
        redoc_url=None,
        lifespan=lifespan,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
        exception_handlers={HTTPException: _leave_to_gate, RequestValidationError: _leave_to_gate},
    )
    app.state.runtime = runtime
    app.add_middleware(Gate, runtime=runtime)
    for module in ROUTES:
        app.include_router(module.router)
    found = app.openapi
    app.openapi = lambda: openapi.complete(found(), context.registry)  # type: ignore[method-assign]
    return app


async def _leave_to_gate(_: Request, error: Exception) -> Response:
    raise error
