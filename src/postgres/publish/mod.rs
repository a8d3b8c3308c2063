//! Builds a copy out of sight and makes it appear whole.
