"""From KVN and XML to messages."""
