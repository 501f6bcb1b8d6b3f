from sivi_numpyro.cli import main

main()
