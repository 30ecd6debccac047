"""The checks that every dataplane behind `DataplaneService` must pass. See docs/remote.md."""
