from jaxcal.cli.main import main

main()
