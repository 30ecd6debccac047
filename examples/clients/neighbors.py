"""Lists a router's neighbors as lines of JSON. It needs no stubs: the router describes its API.

pip install -r examples/clients/requirements.txt
python3 examples/clients/neighbors.py unix:/var/lib/sidway/api.sock
"""

import sys

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.json_format import MessageToJson
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)


def list_neighbors(channel: grpc.Channel) -> None:
    pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    service = pool.FindServiceByName("sidway.v1.RouterService")
    method = service.methods_by_name["ListNeighbors"]
    request, response = GetMessageClass(method.input_type), GetMessageClass(method.output_type)
    call = channel.unary_stream(
        f"/{service.full_name}/{method.name}", request.SerializeToString, response.FromString
    )
    for message in call(request()):
        for _, neighbors in message.ListFields():
            for neighbor in neighbors:
                print(MessageToJson(neighbor, indent=None))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: neighbors.py unix:PATH")
    # grpcio would send the socket's path as the authority, which the router's HTTP/2 refuses.
    with grpc.insecure_channel(sys.argv[1], [("grpc.default_authority", "localhost")]) as channel:
        try:
            list_neighbors(channel)
        except grpc.RpcError as error:
            sys.exit(f"{error.code().name}: {error.details()}")
