"""The gRPC API: its .proto files and their generated stubs."""
