"""All that the service does, with its access checks, apart from any transport.

Each operation is a function of a `Call` and a request of the API, named after its RPC, and returns
that RPC's response. A transport authenticates with `access.authenticate`, calls the function, and
maps the `Code` of an `OrbfuseError` to its own status.
"""
