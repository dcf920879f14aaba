"""The service: store, gRPC, scheduler and access control. Internal."""
