from pyomo_dro.chromatography.cli.main import main

main()
