"""`python -m rainfield` is the command line."""

from rainfield.cli import main

main(prog_name="rainfield")
