"""From messages to KVN and XML."""
