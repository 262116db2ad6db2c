from ptainfer.cli.app import main

main()
