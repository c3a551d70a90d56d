"""`python -m proxtorch`."""

from proxtorch.cli import main

main()
