from pyomo_dro.cli.main import main

main()
