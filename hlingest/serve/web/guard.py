"""Turns away the HTTP requests that have no right to an answer."""

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from hlingest.serve.access import Access, bearer_token

_HEALTH = ("/healthz", "/readyz")


def guard(access: Access) -> Middleware:
    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path in _HEALTH:
            return await handler(request)
        if access.needs_certificate and not request.get_extra_info("peercert"):
            raise web.HTTPForbidden(text="a client certificate is needed\n")
        if not access.accepts(bearer_token(request.headers.get("Authorization", ""))):
            challenge = {"WWW-Authenticate": "Bearer"}
            raise web.HTTPUnauthorized(text="a valid bearer token is needed\n", headers=challenge)
        return await handler(request)

    return check
