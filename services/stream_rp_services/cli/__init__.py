"""The command line: options, configuration, commands and display."""
