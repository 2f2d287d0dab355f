"""The Python interface. It is used through the names that `raidemu` exports."""
