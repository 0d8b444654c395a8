//! Loopback servers and other fixtures for the tests in `tests/`.
