"""What to do about each error that JetStream can answer. docs/nats.md has the same as a table."""

from nats.aio.client import Client
from nats.js.errors import APIError

from hlingest.bus.connection import RefusedError
from hlingest.errors import cause_of, printable

NO_STREAM = 10059
SUBJECTS_TAKEN = 10065

# Of a message to store. Nothing is wrong with the connection, so it is sent again at once.
PASSING = frozenset(
    {
        10158,  # another publisher's twin of it is being stored
        10167,  # too many requests
    }
)

# Of a message that is to be stored only directly after another. Its writer looks again.
OVERTAKEN = frozenset({10071, 10163, 10164})

# Of any request. Only a person can mend these.
_LASTING = frozenset(
    {
        10003,  # a bad request
        10025,  # invalid JSON
        10026,  # the stream's or the account's limit of consumers
        10039,  # JetStream is not enabled for the account
        10054,  # the message is larger than the stream's max_msg_size
        10076,  # JetStream is not enabled
        10097,  # the headers are too large
        10109,  # the stream is sealed
        10117,  # too many subjects to list
        10120,  # the account has no limits for that many replicas
    }
)

# Of the request to create the stream, whose other errors are lasting: a setting or a limit.
_WHILE_CREATING = frozenset(
    {
        10004,  # incomplete results
        10005,  # too few servers are up
        10007,  # the cluster is not assigned yet
        10008,  # temporarily unavailable
        10009,  # no leader
        10023,  # insufficient resources
        10058,  # another publisher has just created it
        SUBJECTS_TAKEN,  # the same, as older servers say it
        10118,  # offline
    }
)


def refuse_if_lasting(error: Exception, request: str) -> None:
    """Raises `RefusedError` if trying again cannot help. Other errors call for a new connection."""
    if isinstance(error, APIError) and error.err_code in _LASTING:
        raise _refusal(error, request) from None


def refuse_if_forbidden(client: Client) -> None:
    """Raises `RefusedError` if the connection has lacked a permission.

    The server says so apart from the request, which only times out.
    """
    if "permissions violation" in (cause := cause_of(client.last_error or Exception())):
        raise RefusedError(f"NATS refuses: {cause} (the subject is shown in lower case)")


def refuse_unless_creation_may_succeed(error: APIError) -> None:
    has_no_responders = error.err_code is None
    if not (has_no_responders or error.err_code in _WHILE_CREATING):
        raise _refusal(error, "create the stream") from None


def describe(error: APIError) -> str:
    if error.err_code is None:
        return "JetStream does not answer: is it enabled, and has the stream a leader?"
    return f"{printable(error.description or '', 300)} (error {error.err_code})"


def _refusal(error: APIError, request: str) -> RefusedError:
    return RefusedError(f"NATS refuses to {request}: {describe(error)}")
