"""``python -m discogpu``."""

from discogpu.front.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
