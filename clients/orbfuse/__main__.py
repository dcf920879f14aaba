"""``python -m orbfuse``."""

from orbfuse.cli import main

if __name__ == "__main__":
    main()
