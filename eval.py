"""Evaluate detectors on the same frames. See docs/evaluation.md, or run with --help."""

from zcnn.cli.eval import main

if __name__ == "__main__":
    main()
