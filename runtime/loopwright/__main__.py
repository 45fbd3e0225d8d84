from loopwright.cli.app import main

main()
