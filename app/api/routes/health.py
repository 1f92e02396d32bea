"""For load balancers and monitoring. No key is needed, and no patient data is shown."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST

from app.api.runtime import Called

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def is_alive() -> dict[str, str]:
    return {"status": "ok"}


@router.get("/readyz")
async def is_ready(call: Called) -> dict[str, str]:
    """503 while the database is out of reach."""
    await call.context.database.fetch("SELECT version_num FROM alembic_version", {})
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(call: Called) -> Response:
    return Response(call.runtime.metrics.render(call.context.database), media_type=CONTENT_TYPE_LATEST)
