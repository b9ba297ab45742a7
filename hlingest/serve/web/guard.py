"""Refuses HTTP requests with a wrong host name, origin, token or client certificate."""

import ipaddress
import socket
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from hlingest.serve.access import Access, bearer_token, is_loopback

_HEALTH = ("/healthz", "/readyz")
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Authorization, Content-Type",
}


def guard(access: Access) -> Middleware:
    """Returns middleware that checks each request's origin and credentials, and adds CORS headers.

    The health endpoints are exempt.
    """
    settings = access.settings
    origins = {origin.rstrip("/").lower() for origin in settings.allowed_origins}
    names = {"localhost", socket.gethostname().lower(), settings.http.host.lower()}
    names |= {_host_of(origin) for origin in origins}
    # Another site can point its own name at this host, and so pass for the same origin.
    checks_names = is_loopback(settings.http) and not (
        access.needs_token or access.needs_certificate
    )

    def check_origin(request: web.Request) -> bool:
        """Returns whether a request's origin is listed in `allowed_origins`.

        Raises 403 for any other foreign origin, and for a host name that is not allowed.
        """
        host = _host_of(f"//{request.headers.get('Host', 'localhost')}")
        if checks_names and host not in names and not _is_address(host):
            raise web.HTTPForbidden(text="this host name is not among allowed_origins\n")
        origin = request.headers.get("Origin", "").lower()
        if origin and origin not in origins and origin.partition("://")[2] != request.host.lower():
            raise web.HTTPForbidden(text="this origin is not among allowed_origins\n")
        return origin in origins

    def check_credentials(request: web.Request) -> None:
        if access.needs_certificate and not request.get_extra_info("peercert"):
            raise web.HTTPForbidden(text="a client certificate is needed\n")
        token = request.match_info.get("token") or bearer_token(
            request.headers.get("Authorization", "")
        )
        if not access.accepts(token):
            challenge = {"WWW-Authenticate": "Bearer"}
            raise web.HTTPUnauthorized(text="a valid bearer token is needed\n", headers=challenge)

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path in _HEALTH:
            return await handler(request)
        cors_headers: dict[str, str] = {}
        if check_origin(request):
            cors_headers["Access-Control-Allow-Origin"] = request.headers["Origin"]
        if cors_headers and request.method == "OPTIONS":
            return web.Response(headers=cors_headers | _PREFLIGHT)
        try:
            check_credentials(request)
            response = await handler(request)
        except web.HTTPException as refusal:
            refusal.headers.update(cors_headers)
            raise
        if not response.prepared:
            response.headers.update(cors_headers)
        return response

    return check


def _host_of(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def _is_address(host: str) -> bool:
    try:
        return bool(ipaddress.ip_address(host))
    except ValueError:
        return False
