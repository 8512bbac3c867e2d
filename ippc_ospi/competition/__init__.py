"""The socket client and the local server."""
