"""Sorts JetStream's error codes by what to do about them. docs/nats.md has the same as a table."""

from nats.aio.client import Client
from nats.js.errors import APIError

from hlingest.bus.connection import RefusedError
from hlingest.errors import cause_of, printable

NO_STREAM = 10059
SUBJECTS_TAKEN = 10065

# Errors in storing a message where the connection is fine, so the message is sent again at once.
TRANSIENT = frozenset(
    {
        10158,  # another publisher's copy of the message is being stored
        10167,  # too many requests
    }
)

# Errors that say that a message was to be stored directly after another, but a third came between.
# Its writer looks up the subject's last message again.
OVERTAKEN = frozenset({10071, 10163, 10164})

# Errors of any request that only a person can mend.
_PERMANENT = frozenset(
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

# Errors in creating the stream that may pass. Any other is due to a setting or a limit, and lasts.
_TRANSIENT_WHILE_CREATING = frozenset(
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
    """Raises `RefusedError` if an error is one of JetStream's that trying again cannot mend.

    Any other error calls for a new connection. `request` names the refused action in the error's
    text, such as "give messages".
    """
    if isinstance(error, APIError) and error.err_code in _PERMANENT:
        raise _refusal(error, request) from None


def refuse_if_forbidden(client: Client) -> None:
    """Raises `RefusedError` if the NATS server has denied this connection a permission.

    The server reports a denial separately from the denied request, which only times out.
    """
    if "permissions violation" in (cause := cause_of(client.last_error or Exception())):
        raise RefusedError(f"NATS refuses: {cause} (the subject is shown in lower case)")


def refuse_unless_creation_may_succeed(error: APIError) -> None:
    """Raises `RefusedError` if an error in creating the stream would come again on a retry."""
    has_no_responders = error.err_code is None
    if not (has_no_responders or error.err_code in _TRANSIENT_WHILE_CREATING):
        raise _refusal(error, "create the stream") from None


def describe(error: APIError) -> str:
    """Returns a JetStream error as one line for the user."""
    if error.err_code is None:
        return "JetStream does not answer: is it enabled, and has the stream a leader?"
    return f"{printable(error.description or '', 300)} (error {error.err_code})"


def _refusal(error: APIError, request: str) -> RefusedError:
    return RefusedError(f"NATS refuses to {request}: {describe(error)}")
