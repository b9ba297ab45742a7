"""The client's own exception."""

from hlingest.errors import HlingestError


class ClientError(HlingestError):
    """The error that a client raises when it cannot serve a request.

    Either an argument is wrong, or no daemon or NATS server can be reached at first, or none will
    serve the request. The message says which. `GapError` is a subclass.
    """
