"""`python -m orthocp_sklearn` is the `orthocp` command."""

from ._cli.command import main

if __name__ == "__main__":
    main()
