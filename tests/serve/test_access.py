import socket
import ssl
import urllib.error
import urllib.request

import grpc
import pytest
import trustme
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from hlingest.client import Client, ClientError
from hlingest.config import load_settings
from hlingest.errors import UsageError
from hlingest.serve.access import Access
from hlingest.v1 import orderbook_pb2 as pb
from tests.support.process import hlingest, wait_for

TOKEN = "second-s3cret"


@pytest.fixture
def tokens(tmp_path):
    (tmp_path / "tokens").write_text(f"\ufeff# desks\r\nfirst-s3cret\r\n\r\n{TOKEN}")
    return tmp_path / "tokens"


@pytest.fixture
def pems(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca")
    for name, issuer in (("server", authority), ("client", authority), ("stranger", trustme.CA())):
        issued = issuer.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.crt")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    return tmp_path


def test_every_call_and_route_but_health_needs_a_token(serve, tokens):
    daemon = serve(token_file=tokens, log_level="debug")
    for method in pb.DESCRIPTOR.services_by_name["OrderbookService"].methods:
        for metadata in (
            [],
            [("authorization", f"Bearer {TOKEN[:-1]}")],
            [("authorization", TOKEN)],
        ):
            with pytest.raises(grpc.RpcError) as caught:
                next(
                    getattr(daemon.stub, method.name)(
                        getattr(pb, method.input_type.name)(), metadata=metadata
                    )
                )
            assert caught.value.code() is grpc.StatusCode.UNAUTHENTICATED
    with pytest.raises(grpc.RpcError, match="bearer token"):
        ProtoReflectionDescriptorDatabase(daemon.channel).get_services()
    wait_for(daemon.is_serving)
    assert [daemon.get(path)[0] for path in ("/healthz", "/readyz", "/metrics", "/")] == [
        200,
        200,
        401,
        401,
    ]

    assert daemon.get("/metrics", {"Authorization": f"Bearer {TOKEN}"})[0] == 200
    assert next(Client(daemon.address, token=TOKEN).books("BTC")).quality == "exact"
    assert hlingest("status", "--grpc", daemon.address, "--token-file", tokens).returncode == 0
    with socket.create_connection(daemon.listening["http"].split(":"), 30) as connection:
        connection.sendall(f"GET / HTTP/1.1\r\nAuthorization : Bearer {TOKEN}\r\n\r\n".encode())
        assert b" 400 " in connection.recv(100)
    assert "s3cre" not in daemon.log_path.read_text()


@pytest.mark.parametrize("asks_for_certificates", [False, True])
def test_tls_and_client_certificates(serve, pems, asks_for_certificates):
    settings = {"tls_client_ca": pems / "ca"} if asks_for_certificates else {}
    daemon = serve(tls_cert=pems / "server.crt", tls_key=pems / "server.key", **settings)

    def own(name):
        return {"cert": pems / f"{name}.crt", "key": pems / f"{name}.key"} if name else {}

    def gets_a_book(**arguments):
        try:
            return bool(next(Client(daemon.address, **arguments).books("BTC")))
        except ClientError:
            return False

    def gets(path, name=None):
        context = ssl.create_default_context(cafile=pems / "ca")
        if name:
            context.load_cert_chain(*own(name).values())
        try:
            with urllib.request.urlopen(
                f"https://{daemon.listening['http']}{path}", context=context
            ):
                return True
        except OSError:
            return False

    assert not gets_a_book() and gets("/healthz")
    for name in (None, "stranger", "client"):
        is_let_in = name == "client" or not asks_for_certificates
        assert gets_a_book(ca=pems / "ca", **own(name)) == gets("/metrics", name) == is_let_in


@pytest.mark.parametrize("listener", ["grpc", "http"])
def test_listening_beyond_loopback_takes_an_explicit_setting(tokens, listener):
    # Only the check runs here; nothing listens.
    exposed = {listener: "0.0.0.0:1"}
    with pytest.raises(UsageError, match="allow_unauthenticated"):
        Access(load_settings(**exposed))
    assert not Access(load_settings(**exposed, allow_unauthenticated=True)).needs_token
    assert Access(load_settings(**exposed, token_file=tokens)).needs_token


def test_bad_credentials_are_named_but_not_quoted(pems):
    (pems / "spaced").write_text("s3cret word\n")
    (pems / "empty").write_text("# none\n")
    cases = [
        ({"token_file": pems / "spaced"}, "line 1"),
        ({"token_file": pems / "empty"}, "no token"),
        ({"tls_cert": pems / "server.crt"}, "both"),
        ({"tls_cert": pems / "server.crt", "tls_key": pems / "client.key"}, "its unencrypted key"),
    ]
    for settings, cause in cases:
        with pytest.raises(UsageError, match=cause) as caught:
            Access(load_settings(**settings))
        assert "s3cret" not in str(caught.value)
