"""Message types, their wire format, and the sockets and files that carry them."""
