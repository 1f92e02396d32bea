"""Put the application together."""

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from app import __version__
from app.api.alerts import rules
from app.api.auth import keys
from app.api.demo import demo_document
from app.api.events import events, webhooks
from app.api.gate import cors
from app.api.gate.middleware import Gate
from app.api.http import openapi, routing
from app.api.jobs import jobs
from app.api.nightscout import v1, v3
from app.api.operations import health
from app.api.operations.metrics_port import MetricsPortFilter
from app.api.operations.process_group import ProcessGroup
from app.api.page import page
from app.api.patients import patients, therapy
from app.api.predictions import forecasts, hypo_risk, meal_flags, meal_forecasts, night_risk, present
from app.api.records import entries, imports, readings
from app.api.registry import models
from app.api.reports import overview, reports
from app.api.runtime import Runtime
from app.api.sensors import sensors
from app.services.context import Context
from app.services.demo import demo_examples
from app.services.demo.demo_keys import NO_PAGE_KEYS, PageKeys

_DESCRIPTION = """Forecasts from continuous glucose monitor data, each with its uncertainty and its model version.
Glycast is not a medical device and gives no dosing advice.

Press **Authorize** and paste the key that `make run` printed. The examples use its simulated patient, and work in
order from top to bottom. After a delete, the next start gives its example something new to name."""

# Routes are matched in order, so the busiest come first.
ROUTES = (
    readings,
    forecasts,
    present,
    entries,
    v1,
    v3,
    patients,
    therapy,
    meal_forecasts,
    meal_flags,
    hypo_risk,
    overview,
    night_risk,
    imports,
    reports,
    rules,
    events,
    webhooks,
    keys,
    jobs,
    models,
    sensors,
    health,
    page,
)


def create_app(
    context: Context, page_keys: PageKeys = NO_PAGE_KEYS, process_group: ProcessGroup | None = None
) -> FastAPI:
    runtime = Runtime(context, page_keys, process_group)
    app: FastAPI = FastAPIOffline(
        title="Glycast",
        version=__version__,
        description=_DESCRIPTION,
        redoc_url=None,
        lifespan=runtime.lifespan,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
        exception_handlers={HTTPException: _leave_to_gate, RequestValidationError: _leave_to_gate},
    )
    app.state.runtime = runtime
    if context.settings.metrics_port is not None:
        app.add_middleware(MetricsPortFilter, port=context.settings.metrics_port)
    app.add_middleware(Gate, runtime=runtime)
    cors.allow(app, context.settings.cors_origins)
    for module in ROUTES:
        routing.include(app, module.router)
    document_of_routes = app.openapi
    visitor_key = page_keys.visitor  # there is one only if the demo has its simulated patient
    example_ids = demo_examples.prepare(context) if visitor_key else None

    def document() -> openapi.Node:
        complete = openapi.complete(document_of_routes(), context.registry)
        if visitor_key and example_ids:
            return demo_document.with_examples(complete, example_ids, visitor_key)
        return complete

    app.openapi = document  # type: ignore[method-assign]
    return app


async def _leave_to_gate(_: Request, error: Exception) -> Response:
    """FastAPI would answer these errors itself, in another form than a problem document."""
    raise error
