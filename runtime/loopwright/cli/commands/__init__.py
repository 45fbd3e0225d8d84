"""One module a command. Each imports its heavy libraries inside the command, so that --help stays quick."""
