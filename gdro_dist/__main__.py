"""`python -m gdro_dist` is the `gdro` command."""

from gdro_dist.cli import main

main()
