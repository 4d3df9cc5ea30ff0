"""The ways to A⁺, one a file, with the `choice` among them and the tests that it rests on."""
