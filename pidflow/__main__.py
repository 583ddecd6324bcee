"""`python -m pidflow`, the same as the `pidflow` command."""

from pidflow.cli import main

if __name__ == "__main__":
    main(prog_name="pidflow")
