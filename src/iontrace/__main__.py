from iontrace.cli.main import main

main()
