"""`python -m lshjoin`."""

from lshjoin.cli.main import main

main()
