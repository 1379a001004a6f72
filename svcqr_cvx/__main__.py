"""``python -m svcqr_cvx``."""

from svcqr_cvx.cli.main import main

if __name__ == "__main__":
    main()
