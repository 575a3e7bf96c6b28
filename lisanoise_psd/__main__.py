"""`python -m lisanoise_psd` is the command line."""

from lisanoise_psd.cli.main import main

main()
