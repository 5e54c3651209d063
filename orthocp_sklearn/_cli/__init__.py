"""The `orthocp` command, and the example script that shares its code."""
