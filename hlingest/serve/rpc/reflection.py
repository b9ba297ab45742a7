"""Offers gRPC server reflection, as both v1 and v1alpha.

grpcio ships only v1alpha, from which v1 differs in nothing but its name.
"""

import grpc
from google.protobuf import descriptor_pool, text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_reflection.v1alpha import reflection, reflection_pb2

_V1 = reflection.SERVICE_NAME.replace("v1alpha", "v1")


def enable_reflection(server: grpc.aio.Server, services: list[str]) -> None:
    """Adds the reflection service (v1 and v1alpha) to a server, listing the given services."""
    _describe_v1()
    names = [*services, reflection.SERVICE_NAME, _V1]
    reflection.enable_server_reflection(names, server)
    handler = grpc.stream_stream_rpc_method_handler(
        reflection.aio.ReflectionServicer(names).ServerReflectionInfo,
        reflection_pb2.ServerReflectionRequest.FromString,
        reflection_pb2.ServerReflectionResponse.SerializeToString,
    )
    handlers = grpc.method_handlers_generic_handler(_V1, {"ServerReflectionInfo": handler})
    server.add_generic_rpc_handlers([handlers])


def _describe_v1() -> None:
    """Registers a descriptor for the v1 reflection service, by renaming that of v1alpha.

    Clients ask for the descriptor of every service that is listed.
    """
    file = FileDescriptorProto.FromString(reflection_pb2.DESCRIPTOR.serialized_pb)
    renamed = text_format.MessageToString(file).replace("v1alpha", "v1")
    descriptor_pool.Default().AddSerializedFile(
        text_format.Parse(renamed, FileDescriptorProto()).SerializeToString()
    )
