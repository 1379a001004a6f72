"""The ``svcqr`` command. Heavy imports wait until a command runs, so that ``--help`` answers at once."""
