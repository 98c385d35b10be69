"""The command line. `main` only declares the commands, so that --help imports very little."""
