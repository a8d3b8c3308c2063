//! Reads the source's rows under one snapshot.
