"""The HTTP transport: the console's pages, and plain URLs for the products."""
