"""The studies as commands: each calls its study and lays out a report."""
