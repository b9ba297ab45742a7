"""The gRPC server, with reflection and the standard health service."""

import contextlib
import re
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from typing import TYPE_CHECKING, Any

import grpc
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from hlingest.config import Address
from hlingest.errors import UsageError
from hlingest.events.errors import NotYetError, OutOfRangeError
from hlingest.node.cursor import REASON_KEY
from hlingest.serve.access import Access, bearer_token
from hlingest.serve.delivery.subscriber import ClosingError, TooSlowError
from hlingest.serve.delivery.subscriptions import FullError, MissingStreamError
from hlingest.serve.hub import Hub
from hlingest.serve.listening import check_free
from hlingest.serve.rpc.reflection import enable_reflection
from hlingest.serve.rpc.requests import RpcRefusalError, peer
from hlingest.serve.rpc.service import Service
from hlingest.v1 import orderbook_pb2 as pb

_SERVICE = pb.DESCRIPTOR.services_by_name["OrderbookService"]
_STOP_GRACE_S = 1
_MAX_UNARY_CALLS = 100
_MAX_REQUEST_BYTES = 1 << 20

Context = grpc.aio.ServicerContext[Any, Any]
Handler = Callable[[Message, Context], Awaitable[bytes | None]]
if TYPE_CHECKING:
    MethodHandler = grpc.RpcMethodHandler[Any, Any]
else:
    MethodHandler = grpc.RpcMethodHandler


class GrpcServer:
    """The daemon's gRPC server, which checks access and routes each call to `Service`."""

    def __init__(self, hub: Hub, access: Access) -> None:
        self._hub = hub
        self._access = access
        self._health: Any = health.aio.HealthServicer()
        self._server = grpc.aio.server(
            interceptors=[_TokenCheck(access)] if access.needs_token else None,
            # Also bounds the dropped subscribers whose last write is still waiting for them.
            maximum_concurrent_rpcs=2 * hub.view.delivery.max_subscribers + _MAX_UNARY_CALLS,
            options=[
                ("grpc.max_allowed_incoming_connections", access.settings.max_connections),
                ("grpc.max_receive_message_length", _MAX_REQUEST_BYTES),
                ("grpc.so_reuseport", 0),  # or a second daemon would share the port unnoticed
                ("grpc.server_handshake_timeout_ms", 5000),  # silent clients give their place up
                ("grpc.max_connection_idle_ms", 30_000),  # as do those without a call
                ("grpc.keepalive_time_ms", 30_000),
                ("grpc.keepalive_permit_without_calls", 1),
                ("grpc.http2.min_ping_interval_without_data_ms", 1000),
            ],
        )

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[Address]:
        """Runs the server for the length of a `with` block, and yields the address it listens on.

        If the configured port is 0, the address has the port that was chosen.
        """
        address = self._access.settings.grpc
        check_free(address, "--grpc")
        self._server.add_generic_rpc_handlers([self._handlers()])
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        enable_reflection(self._server, [_SERVICE.full_name, health.SERVICE_NAME])
        await self.set_serving(False)
        try:
            port = self._bind(str(address))
        except RuntimeError as error:
            raise UsageError(f"cannot listen on {address} (--grpc)") from error
        await self._server.start()
        try:
            yield Address(address.host, port)
        finally:
            await self._health.enter_graceful_shutdown()
            await self._server.stop(_STOP_GRACE_S)

    async def set_serving(self, serving: bool) -> None:
        """Sets whether the standard health service answers SERVING or NOT_SERVING."""
        states = health_pb2.HealthCheckResponse
        for name in ("", _SERVICE.full_name):
            await self._health.set(name, states.SERVING if serving else states.NOT_SERVING)

    def _bind(self, address: str) -> int:
        """Binds the server to an address, with TLS if that is configured, and returns the port."""
        if (tls := self._access.tls) is None:
            return self._server.add_insecure_port(address)
        credentials = grpc.ssl_server_credentials(
            [(tls.key, tls.cert)], tls.client_ca, require_client_auth=tls.client_ca is not None
        )
        return self._server.add_secure_port(address, credentials)

    def _handlers(self) -> grpc.GenericRpcHandler:
        """Maps each call in the proto to the `Service` method of the same name in snake case."""
        service = Service(self._hub)
        handlers: dict[str, Any] = {}
        for method in _SERVICE.methods:
            snake_case_name = re.sub("(?<!^)([A-Z])", r"_\1", method.name).lower()
            call = getattr(service, snake_case_name)
            parse = GetMessageClass(method.input_type).FromString
            if method.server_streaming:
                handlers[method.name] = grpc.unary_stream_rpc_method_handler(
                    self._stream(call), parse
                )
            else:
                handlers[method.name] = grpc.unary_unary_rpc_method_handler(
                    self._unary(call), parse
                )
        return grpc.method_handlers_generic_handler(_SERVICE.full_name, handlers)

    def _unary(self, call: Callable[[Message], Awaitable[bytes]]) -> Handler:
        """Wraps a `Service` method that returns one response as a gRPC handler."""

        async def handle(request: Message, context: Context) -> bytes:
            peer.set(context.peer())
            async with _errors_as_status(context):
                await self._hub.view.monitor.query_turn()
                return await call(request)

        return handle

    def _stream(self, call: Callable[[Message], AsyncGenerator[bytes, None]]) -> Handler:
        """Wraps a `Service` method that yields responses as a gRPC handler."""
        counts = self._hub.view.monitor.counts

        async def handle(request: Message, context: Context) -> None:
            async with _errors_as_status(context), contextlib.aclosing(call(request)) as messages:
                async for message in messages:
                    await context.write(message)
                    counts["messages_sent"] += 1

        return handle


class _TokenCheck(grpc.aio.ServerInterceptor):
    """An interceptor that refuses every call without a valid bearer token, except health checks."""

    def __init__(self, access: Access) -> None:
        self._access = access

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[MethodHandler | None]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> MethodHandler | None:
        given = dict(handler_call_details.invocation_metadata).get("authorization", "")
        is_health = handler_call_details.method.startswith(f"/{health.SERVICE_NAME}/")
        if is_health or self._access.accepts(bearer_token(str(given))):
            return await continuation(handler_call_details)
        return grpc.stream_stream_rpc_method_handler(_refuse)


async def _refuse(requests: object, context: Context) -> None:
    await context.abort(grpc.StatusCode.UNAUTHENTICATED, "a valid bearer token is needed")


@contextlib.asynccontextmanager
async def _errors_as_status(context: Context) -> AsyncIterator[None]:
    """Ends the call with the matching gRPC status if the enclosed code raises a known error."""
    try:
        yield
    except RpcRefusalError as error:
        await context.abort(error.code, str(error))
    except (TooSlowError, FullError) as error:
        await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, str(error))
    except MissingStreamError as error:
        await context.abort(grpc.StatusCode.FAILED_PRECONDITION, str(error))
    except OutOfRangeError as error:
        await context.abort(grpc.StatusCode.OUT_OF_RANGE, str(error), ((REASON_KEY, error.code),))
    except (ClosingError, NotYetError) as error:
        await context.abort(grpc.StatusCode.UNAVAILABLE, str(error))
    except grpc.aio.InternalError:
        pass  # the client left during a write
