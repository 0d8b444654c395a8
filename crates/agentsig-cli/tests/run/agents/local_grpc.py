"""Calls a gRPC service of its own without TLS, and prints whether the call arrived signed."""

from concurrent.futures import ThreadPoolExecutor

import grpc


def is_signed(_, context):
    return b"signed" if "signature" in dict(context.invocation_metadata()) else b"unsigned"


methods = {"IsSigned": grpc.unary_unary_rpc_method_handler(is_signed)}
server = grpc.server(ThreadPoolExecutor(), [grpc.method_handlers_generic_handler("Local", methods)])
port = server.add_insecure_port("127.0.0.1:0")
server.start()
print(grpc.insecure_channel(f"localhost:{port}").unary_unary("/Local/IsSigned")(b"", timeout=120).decode())
server.stop(None)
