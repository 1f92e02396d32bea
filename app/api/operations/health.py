"""For load balancers and monitoring. No key is needed, and no patient data is shown."""

from fastapi import Response
from prometheus_client import CONTENT_TYPE_LATEST

from app.api.http.call import CurrentCall
from app.api.http.routing import Router

router = Router(tags=["operations"])


@router.get("/healthz")
async def is_alive() -> dict[str, str]:
    return {"status": "ok"}


@router.get("/readyz")
async def is_ready(call: CurrentCall) -> dict[str, str]:
    """503 while this process cannot commit a write. The problem's `code` says why."""
    await call.runtime.readiness.require()
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(call: CurrentCall) -> Response:
    return Response(call.runtime.metrics.render(call.context, call.runtime.readiness), media_type=CONTENT_TYPE_LATEST)
