"""`python -m zcnn` is the `zcnn` command."""

from zcnn.cli.tools import main

if __name__ == "__main__":
    main()
