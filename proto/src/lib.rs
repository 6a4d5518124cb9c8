//! P4Runtime v1 bindings.
