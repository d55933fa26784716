"""What `caprig watch`, `caprig demo` and `caprig status` show of a running rig."""
