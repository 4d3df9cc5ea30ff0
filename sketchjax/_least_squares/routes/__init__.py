"""The ways to A⁺B for a plain problem, on the `host` and `staged`."""
