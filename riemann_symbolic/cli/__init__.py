"""The `riemann-symbolic` command."""
