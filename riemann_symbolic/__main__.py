"""`python -m riemann_symbolic` is the `riemann-symbolic` command."""

from .tools.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
