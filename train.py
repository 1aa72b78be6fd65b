"""Train a neural detector. See docs/training.md, or run with --help."""

from zcnn.cli.train import main

if __name__ == "__main__":
    main()
