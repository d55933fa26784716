"""The HTTP process: metrics and the dashboard. It is an ordinary bus client, and changes nothing."""
