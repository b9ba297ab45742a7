"""The client's own exception."""

from hlingest.errors import HlingestError


class ClientError(HlingestError):
    """No daemon can be reached at first, or none can serve the request."""
