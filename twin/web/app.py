"""The routes."""

from importlib import metadata

from fastapi import FastAPI, HTTPException, Response
from fastapi.middleware.trustedhost import TrustedHostMiddleware

from twin.service.reports import Health, StateReport
from twin.service.runner import Service


def build_app(service: Service) -> FastAPI:
    # FastAPI's own viewers load scripts from the internet, which a control room lacks.
    app = FastAPI(title="twin", version=metadata.version("twin"), docs_url=None, redoc_url=None)
    # Keeps a web page in the operator's browser from reaching us under its own host name.
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"])

    @app.get("/healthz", responses={503: {"model": Health, "description": "Not subscribed"}})
    async def health(response: Response) -> Health:
        """200 while subscribed to the readings, with counts since the start."""
        response.status_code = 200 if service.health.subscribed else 503
        return service.health

    @app.get(
        "/api/v1/state",
        response_model=StateReport,
        responses={503: {"description": "No cycle has finished yet"}},
    )
    async def state() -> Response:
        """The last cycle's estimate and advice."""
        if service.state_json is None:
            raise HTTPException(503, service.health.cycle_error or "No cycle has finished yet.")
        return Response(service.state_json, media_type="application/json")

    return app
