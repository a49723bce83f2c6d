"""`python -m riemann_symbolic` is the `riemann-symbolic` command."""

from .cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
