"""`python -m dajax` is the `dajax` command."""

from dajax.cli import main

main()
