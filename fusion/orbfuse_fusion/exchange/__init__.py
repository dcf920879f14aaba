"""Messages to measurements and priors; estimates to messages."""
