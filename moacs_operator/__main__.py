from moacs_operator.cli.main import main

main()
