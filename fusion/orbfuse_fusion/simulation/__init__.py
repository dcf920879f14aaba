"""A scenario to messages."""
