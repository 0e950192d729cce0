"""`python -m ran_hep` is the command `ran-hep`."""

from ran_hep.cli import main

if __name__ == "__main__":
    main()
