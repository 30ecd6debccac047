"""Each function marked with `@scenario` is one. `network` has the topologies that they share."""
