//! End-to-end tests, run on the embedded switch or on BMv2.
