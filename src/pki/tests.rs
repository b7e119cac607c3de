//! Tests of keys, certificates and paths.
