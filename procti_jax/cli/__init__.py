"""The `procti` command."""
